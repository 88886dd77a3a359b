"""Turns micro-batches into a sum of clipped per-unit gradients."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from .. import compat
from ..core.clipper import Measurements, Observer
from ..core.draws import Record
from ..core.groups import owners, trainable_parameters
from .autograd import PlainAutograd
from .batches import MicroBatch
from .input_layouts import InputLayouts, LayoutError
from .patching import BypassError, Guard, replaced_forward
from .rules import Rule, rule_for
from .rules.call import Call
from .tape import ClipSettings, Tape


class Losses(Protocol):
    """A task's loss, for a micro-batch and for one record."""

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        """One loss for each row of the tape's micro-batch."""

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        """The loss of one record alone."""


class BatchClipper:
    """Runs a micro-batch through the model, and clips its units' gradients in the backward pass.

    Guarantee: a unit adds to each group's accumulators a vector of norm at most `settings.weight` × its bound.

    Args:
        subtrees: rules for whole modules, with all the parameters inside them.
        can_fall_back: whether a micro-batch that the rules cannot follow may go through plain autograd instead, one
            unit at a time. A model that is split over processes cannot.
        layouts: what the check found of the layers' inputs. None for a pipeline, whose model is an unmodified one.
        restore: puts the model's state back after a pass.
        around_backward: given a loss, a context for its backward pass.
        around_pass: given a micro-batch on its device, a context for its forward pass and for its backward pass.
    """

    def __init__(
        self,
        model: nn.Module,
        losses: Losses,
        settings: ClipSettings,
        autocast: torch.dtype | None,
        subtrees: Mapping[nn.Module, Rule],
        can_fall_back: bool,
        layouts: InputLayouts | None,
        restore: Callable[[], None],
        around_backward: Callable[[Tensor], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
        around_pass: Callable[[MicroBatch], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
    ) -> None:
        self.model, self.losses, self.settings, self.autocast = model, losses, settings, autocast
        self.subtrees, self.can_fall_back, self.layouts = subtrees, can_fall_back, layouts
        self.failed_in: nn.Module | None = None  # the module whose rule raised last
        self._restore, self._around_backward = restore, around_backward
        self._around_pass = around_pass
        self._parameters = trainable_parameters(model)
        self._autograd = PlainAutograd(self._parameters, around_backward)
        self._leaves = [get_gradient_edge(parameter).node for parameter in self._parameters.values() if can_fall_back]
        self._tape: Tape | None = None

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
                undo.enter_context(parameter.register_hook(Guard(partial(self._guard, name))))
                undo.enter_context(parameter.register_post_accumulate_grad_hook(partial(self._autograd.arrived, name)))
            yield

    def accumulate(self, batch: MicroBatch, observe: Observer | None) -> None:
        if batch.alone:
            self.run_alone(batch, observe)
        elif self.run_batched(batch, observe, may_decline=self.can_fall_back) is None:
            for unit in batch.taken_apart():
                self.run_alone(unit, observe)

    def run_batched(self, batch: MicroBatch, observe: Observer | None = None, may_decline: bool = False) -> Tape | None:
        """None if the rules cannot follow this micro-batch, which is known before anything is added."""
        tape, has_begun = self.open(batch), False

        def begin(_: Tensor) -> None:
            nonlocal has_begun
            in_graph = list(map(compat.is_in_this_backward, self._leaves))
            if any(in_graph):
                raise BypassError(list(self._parameters)[in_graph.index(True)])
            has_begun = True

        try:
            with self.forward_pass(tape):
                loss = self.loss(tape)
            if loss.requires_grad:
                loss.register_hook(begin)
                with self.backward_pass(tape), self._around_backward(loss):
                    loss.backward()
        except (LayoutError, BypassError):  # any other error is the user's to see
            if has_begun or not may_decline:
                raise
            return None
        finally:
            self._restore()
        self.close(tape, observe)
        return tape

    def run_alone(self, batch: MicroBatch, observe: Observer | None = None) -> Tape:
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
            with self._around_pass(tape.batch):
                self._autograd.run(tape, forward)
        except (RuntimeError, IndexError, ValueError) as error:
            if any(word in str(error) for word in ("size", "shape", "dimension")):
                error.add_note("hf_flashdp gave the model one record. It must take a batch of one: look for squeeze().")
            raise
        finally:
            self._restore()
        self.close(tape, observe)
        return tape

    def open(self, batch: MicroBatch) -> Tape:
        return Tape(self.settings, batch.to(self.settings.backend.device), self.layouts)

    def loss(self, tape: Tape) -> Tensor:
        """The sum of the units' losses. Its gradient for each row is fixed, whatever the other rows' values."""
        return self._weighted(tape, self.losses.row_losses(self.model, tape))

    @torch.no_grad()
    def close(self, tape: Tape, observe: Observer | None) -> None:
        tape.finish()
        if observe:
            rows = tape.row_losses
            losses = None if rows is None else (rows * tape.batch.weights).view(tape.units, -1).sum(1)
            observe(Measurements(tape.norms, tape.is_real, losses))

    @contextlib.contextmanager
    def forward_pass(self, tape: Tape) -> Iterator[None]:
        with self._using(tape), torch.enable_grad(), self._autocasting():
            yield
        tape.in_forward = False

    @contextlib.contextmanager
    def backward_pass(self, tape: Tape) -> Iterator[None]:
        with self._using(tape), torch.autocast(self.settings.backend.device.type, enabled=False):
            yield

    def _weighted(self, tape: Tape, losses: Tensor) -> Tensor:
        tape.row_losses = losses.detach()
        return (losses.float() * (tape.batch.weights * self.settings.loss_scale)).sum()

    def _autocasting(self) -> torch.autocast:
        return torch.autocast(self.settings.backend.device.type, self.autocast, enabled=self.autocast is not None)

    def _guard(self, name: str) -> None:
        if self._tape is not None:
            raise BypassError(name)
        if not self._autograd.is_running:
            raise ValueError(
                f"Cannot train privately: a backward pass of your own reached '{name}', and its gradient would be "
                "neither clipped nor noised. Remove the call of backward(): each private step fills .grad itself."
            )

    @contextlib.contextmanager
    def _using(self, tape: Tape) -> Iterator[None]:
        self._tape = tape
        try:
            with self._around_pass(tape.batch):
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
