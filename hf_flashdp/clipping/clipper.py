"""Turns micro-batches into a sum of clipped per-unit gradients."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Set
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from .. import compat
from ..core.clipper import Measurements, Observer
from ..core.draws import Record
from ..core.groups import owners, trainable_parameters
from .autograd import PlainAutograd, leaves_of
from .batches import MicroBatch
from .input_layouts import InputLayouts, LayoutError
from .patching import BypassError, Guard, replaced_forward
from .rules import Rule, rule_for
from .rules.call import Call
from .rules.generic import generic
from .tape import ClipSettings, Tape
from .vectorised import VectorisedPass

Context = contextlib.AbstractContextManager[object]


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
        losses: the task's loss.
        settings: the groups, their bounds and their accumulators.
        subtrees: modules that get the generic rule as a whole, with all the parameters inside them.
        can_fall_back: whether a micro-batch that the rules cannot follow may go through plain autograd instead, one
            unit at a time. A model that is split over processes cannot.
        layouts: what the check found of the layers' inputs. None under vmap, which keeps the rows apart itself, and for
            a pipeline, whose model is an unmodified one.
        restore: puts the model's state back after a pass.
        around_backward: given the leaves of a loss's graph, a context for its backward pass. In a padded batch, they
            are looked for only if it `runs_users_code`.
        around_pass: given a micro-batch on its device, a context for its forward pass and for its backward pass.
        around_vmap: a context for a vectorised forward pass, which raises if its records were not kept apart.
    """

    def __init__(
        self,
        model: nn.Module,
        losses: Losses,
        settings: ClipSettings,
        autocast: torch.dtype | None,
        subtrees: Set[nn.Module],
        can_fall_back: bool,
        layouts: InputLayouts | None,
        restore: Callable[[], None],
        around_backward: Callable[[set[Tensor]], Context] = contextlib.nullcontext,
        around_pass: Callable[[MicroBatch], Context] = contextlib.nullcontext,
        around_vmap: Callable[[], Context] = contextlib.nullcontext,
        runs_users_code: bool = False,
    ) -> None:
        self.model = model
        self.losses = losses
        self.settings = settings
        self.autocast = autocast
        self.subtrees = subtrees
        self.can_fall_back = can_fall_back
        self.layouts = layouts
        self.failed_in: nn.Module | None = None  # the module whose rule raised last
        self._restore = restore
        self._around_backward = around_backward
        self._around_pass = around_pass
        self._around_vmap = around_vmap
        self._runs_users_code = runs_users_code
        self._parameters = trainable_parameters(model)
        self._owners = owners(model)
        self._autograd = PlainAutograd(self._parameters, around_backward)
        self._leaves = [get_gradient_edge(parameter).node for parameter in self._parameters.values() if can_fall_back]
        self._tape: Tape | None = None
        self._vectorised: VectorisedPass | None = None
        self._failed_forms: set[Hashable] = set()

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Patch the modules that have trainable parameters. Outside a micro-batch they compute as before."""
        name_of = {parameter: name for name, parameter in self._parameters.items()}
        inside = {module for root in self.subtrees for module in root.modules()}
        is_vectorised = self.can_fall_back and self.layouts is None
        patches = [(m, rule_for(m, is_vectorised), names) for m, names in self._owners.items() if m not in inside]
        for root in self.subtrees:
            within = root.named_parameters(remove_duplicate=False)
            patches.append((root, generic, {path: name_of[value] for path, value in within if value in name_of}))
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
        """Add the micro-batch's clipped gradients to the sums, one unit at a time if it cannot be run as a whole."""
        if batch.alone:
            self.run_alone(batch, observe)
        elif batch.form in self._failed_forms or not self.run_batched(batch, observe, may_decline=self.can_fall_back):
            if batch.form:
                self._failed_forms.add(batch.form)
            for unit in batch.taken_apart():
                self.run_alone(unit, observe)

    def run_batched(self, batch: MicroBatch, observe: Observer | None = None, may_decline: bool = False) -> Tape | None:
        """Clip all the micro-batch's units in one pass, by the rules or under vmap, and return its tape.

        With `may_decline`, return None if the rules or vmap cannot follow it, which is known before anything is added.
        """
        tape = self.open(batch)
        has_begun = False
        vectorised = VectorisedPass(tape, self._parameters, self._owners) if batch.form else None

        def begin(_: Tensor) -> None:
            """Run first in the backward pass, before anything is added: refuse a graph that holds a parameter."""
            nonlocal has_begun
            in_graph = list(map(compat.is_in_this_backward, self._leaves))
            if any(in_graph):
                raise BypassError(list(self._parameters)[in_graph.index(True)])
            has_begun = True

        try:
            with self.forward_pass(tape):
                loss = self._vectorised_loss(tape, vectorised) if vectorised else self.loss(tape)
            leaves = leaves_of(loss) if vectorised or self._runs_users_code else set()
            if vectorised:
                vectorised.expect_views_among(leaves)
            if loss.requires_grad:
                loss.register_hook(begin)
                with self.backward_pass(tape), self._around_backward(leaves):
                    loss.backward()
        except Exception as error:
            allows_fallback = isinstance(error, LayoutError | BypassError) or (
                vectorised and not is_out_of_memory(error)
            )
            if has_begun or not (may_decline and allows_fallback):  # any other error is the user's to see
                raise
            return None
        finally:
            self._restore()
        if vectorised:
            vectorised.deliver_views()
        self.close(tape, observe)
        return tape

    def _vectorised_loss(self, tape: Tape, vectorised: VectorisedPass) -> Tensor:
        self._vectorised = vectorised
        try:
            with self._around_vmap():
                return self._weighted(tape, vectorised.losses(partial(self.losses.record_loss, self.model)))
        finally:
            self._vectorised = None

    def run_alone(self, batch: MicroBatch, observe: Observer | None = None) -> Tape:
        """Clip one unit by plain autograd, with a forward pass for each of its records, and return its tape."""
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
        """Move the micro-batch to the device, and start its tape."""
        return Tape(self.settings, batch.to(self.settings.backend.device), self.layouts)

    def loss(self, tape: Tape) -> Tensor:
        """The sum of the units' losses. Its gradient for each row is fixed, whatever the other rows' values."""
        return self._weighted(tape, self.losses.row_losses(self.model, tape))

    @torch.no_grad()
    def close(self, tape: Tape, observe: Observer | None) -> None:
        """Clip the groups that are still waiting, and show `observe` the units' raw norms and losses."""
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
        """The sum of the units' mean losses, times the loss scale. The rows' own `losses` are noted on the tape."""
        tape.row_losses = losses.detach()
        return (losses.float() * (tape.batch.weights * self.settings.loss_scale)).sum()

    def _autocasting(self) -> torch.autocast:
        return torch.autocast(self.settings.backend.device.type, self.autocast, enabled=self.autocast is not None)

    def _guard(self, name: str) -> None:
        """Refuse a gradient that autograd brings to the parameter `name`, unless `PlainAutograd` will clip it."""
        if self._tape is not None:
            raise BypassError(name)
        if not self._autograd.is_running:
            raise ValueError(
                f"Cannot train privately: a backward pass of your own reached '{name}', and its gradient would be "
                "neither clipped nor noised. Remove the call of backward(): each private step fills .grad itself. To "
                "train another model through this one, as a GAN's generator, pass its parameters as backward(inputs=)."
            )

    @contextlib.contextmanager
    def _using(self, tape: Tape) -> Iterator[None]:
        """Switch the patched modules to their rules, which deliver to `tape`."""
        self._tape = tape
        try:
            with self._around_pass(tape.batch):
                yield
        finally:
            self._tape = None

    def _forward(
        self, rule: Rule, module: nn.Module, original: Rule, names: dict[str, str], /, *args: Any, **kwargs: Any
    ) -> object:
        """A patched module's `forward`: its rule while a tape is in use, and otherwise the `original`."""
        if self._tape is None:
            return original(*args, **kwargs)
        if self._vectorised:
            return self._vectorised.layer(
                rule, partial(Call, self._tape, module, original, names), module, original, args, kwargs
            )
        try:
            return rule(Call(self._tape, module, original, names), *args, **kwargs)
        except Exception:
            self.failed_in = module
            raise


def is_out_of_memory(error: Exception) -> bool:
    words = ("out of memory", "can't allocate memory", "_STATUS_ALLOC_FAILED")
    says_so = isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    return says_so or isinstance(error, MemoryError | torch.OutOfMemoryError)
