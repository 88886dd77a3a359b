"""Turns micro-batches into a sum of clipped per-unit gradients."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from .batches import MicroBatch
from .floor import Floor
from .groups import owners, trainable_parameters
from .patching import BypassError, replaced_forward
from .records import Record
from .rules import Rule, rule_for
from .rules.call import Call
from .state import Snapshot
from .tape import Plan, Tape


class Losses(Protocol):
    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        """One loss for each row of the tape's micro-batch."""

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        """The loss of one record alone."""


class Clipper:
    """Guarantee: a unit adds to each group's accumulators a vector of norm at most `plan.weight` × its bound.

    `subtrees` gives rules to whole modules, with all the parameters inside them. With `has_floor`, a micro-batch that
    the rules cannot follow goes through plain autograd instead, one unit at a time.
    """

    def __init__(
        self,
        model: nn.Module,
        losses: Losses,
        plan: Plan,
        autocast: torch.dtype | None,
        subtrees: Mapping[nn.Module, Rule] | None = None,
        has_floor: bool = False,
    ) -> None:
        self.model, self.losses, self.plan, self.autocast = model, losses, plan, autocast
        self.subtrees, self.has_floor = subtrees or {}, has_floor
        self.observers: Sequence[Callable[[Tape], None]] = ()
        self.failed_in: nn.Module | None = None  # the module whose rule raised last
        self._parameters = trainable_parameters(model)
        self._floor = Floor(self._parameters)
        self._leaves = [get_gradient_edge(parameter).node for parameter in self._parameters.values() if has_floor]
        self._tape: Tape | None = None
        self._snapshot: Snapshot | None = None

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Patch the modules that have trainable parameters. Outside a micro-batch they compute as before."""
        name_of = {parameter: name for name, parameter in self._parameters.items()}
        inside = {module for root in self.subtrees for module in root.modules()}
        patches = [(m, rule_for(m), names) for m, names in owners(self.model).items() if m not in inside]
        for root, whole in self.subtrees.items():
            within = root.named_parameters(remove_duplicate=False)
            patches.append((root, whole, {path: name_of[value] for path, value in within if value in name_of}))
        with contextlib.ExitStack() as undo:
            for module, rule, names in patches:
                if rule:
                    forward = partial(self._forward, rule, module, module.forward, names)
                    undo.enter_context(replaced_forward(module, forward))
            for name, parameter in self._parameters.items():
                undo.enter_context(parameter.register_hook(partial(self._guard, name)))
                undo.enter_context(parameter.register_post_accumulate_grad_hook(partial(self._floor.arrived, name)))
            yield

    def note_state(self) -> None:
        """Every pass from now on starts from the model's present attributes and buffers."""
        self._snapshot = Snapshot(self.model)

    def accumulate(self, batch: MicroBatch) -> None:
        if batch.alone:
            self.run_alone(batch)
        elif self.run_batched(batch, may_decline=self.has_floor) is None:
            for unit in batch.taken_apart():
                self.run_alone(unit)

    def run_batched(self, batch: MicroBatch, may_decline: bool = False) -> Tape | None:
        """None if the rules cannot follow this micro-batch, which is known before anything is added."""
        tape, has_begun = self.open(batch), False

        def begin(_: Tensor) -> None:
            nonlocal has_begun
            in_graph = list(map(torch._C._will_engine_execute_node, self._leaves))
            if any(in_graph):
                raise BypassError(list(self._parameters)[in_graph.index(True)])
            has_begun = True

        try:
            with self.forward_pass(tape):
                loss = self.loss(tape)
            with self.backward_pass(tape):
                if loss.requires_grad:
                    loss.register_hook(begin)
                    loss.backward()
        except Exception:
            if has_begun or not may_decline:
                raise
            return None  # a fault of the record's own comes again when it runs alone
        finally:
            self._restore()
        self.close(tape)
        return tape

    def run_alone(self, batch: MicroBatch) -> Tape:
        tape = self.open(batch)

        def forward() -> Tensor:
            losses: list[Tensor] = []
            for record in tape.batch.alone:
                if losses:
                    self._restore()
                with torch.enable_grad(), self._autocasting():
                    losses.append(self.losses.record_loss(self.model, dict(record)).float())
            return self._weighted(tape, torch.stack(losses))

        try:
            self._floor.run(tape, forward)
        except Exception as error:
            error.add_note("hf_flashdp gave the model one record. It must accept a batch of one: look for squeeze().")
            raise
        finally:
            self._restore()
        self.close(tape)
        return tape

    def open(self, batch: MicroBatch) -> Tape:
        return Tape(self.plan, batch.to(self.plan.backend.device))

    def loss(self, tape: Tape) -> Tensor:
        """The sum of the units' losses. Its gradient for each row is fixed, whatever the other rows' values."""
        return self._weighted(tape, self.losses.row_losses(self.model, tape))

    def close(self, tape: Tape) -> None:
        with torch.no_grad():
            tape.finish()
            for observe in self.observers:
                observe(tape)

    @contextlib.contextmanager
    def forward_pass(self, tape: Tape) -> Iterator[None]:
        with self._using(tape), torch.enable_grad(), self._autocasting():
            yield
        tape.in_forward = False

    @contextlib.contextmanager
    def backward_pass(self, tape: Tape) -> Iterator[None]:
        with self._using(tape), torch.autocast(self.plan.backend.device.type, enabled=False):
            yield

    def _weighted(self, tape: Tape, losses: Tensor) -> Tensor:
        tape.row_losses = losses.detach()
        return (losses.float() * (tape.batch.weights * self.plan.loss_scale)).sum()

    def _autocasting(self) -> torch.autocast:
        return torch.autocast(self.plan.backend.device.type, self.autocast, enabled=self.autocast is not None)

    def _restore(self) -> None:
        if self._snapshot is not None:
            self._snapshot.restore()

    def _guard(self, name: str, _: Tensor) -> None:
        if not self._floor.is_running:
            raise BypassError(name)

    @contextlib.contextmanager
    def _using(self, tape: Tape) -> Iterator[None]:
        self._tape = tape
        try:
            yield
        finally:
            self._tape = None

    def _forward(
        self, rule: Rule, module: nn.Module, original: Rule, names: dict[str, str], /, *args: Any, **kwargs: Any
    ) -> object:
        if self._tape is None:
            return original(*args, **kwargs)
        try:
            return rule(Call(self._tape, module, original, names), *args, **kwargs)
        except Exception:
            self.failed_in = module
            raise
