"""Turns micro-batches into a sum of clipped per-unit gradients."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .batches import MicroBatch
from .groups import owners, trainable_parameters
from .patching import guard, replaced_forward
from .rules import Rule, rule_for
from .rules.call import Call
from .tape import Plan, Tape

RowLosses = Callable[[nn.Module, Tape], Tensor]  # one loss for each row of the tape's micro-batch


class Clipper:
    """Guarantee: a unit adds to each group's accumulators a vector of norm at most `plan.weight` × its bound."""

    def __init__(self, model: nn.Module, row_losses: RowLosses, plan: Plan, autocast: torch.dtype | None) -> None:
        self.model, self.row_losses, self.plan, self.autocast = model, row_losses, plan, autocast
        self.observers: Sequence[Callable[[Tape], None]] = ()
        self._tape: Tape | None = None

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Patch the modules that have trainable parameters. Outside a micro-batch they compute as before."""
        with contextlib.ExitStack() as undo:
            for module, names in owners(self.model).items():
                if rule := rule_for(module):
                    forward = partial(self._forward, rule, module, module.forward, names)
                    undo.enter_context(replaced_forward(module, forward))
            for name, parameter in trainable_parameters(self.model).items():
                undo.enter_context(guard(name, parameter))
            yield

    def accumulate(self, batch: MicroBatch) -> Tape:
        tape = self.open(batch)
        with self.forward_pass(tape):
            loss = self.loss(tape)
        with self.backward_pass(tape):
            if loss.requires_grad:
                loss.backward()
        self.close(tape)
        return tape

    def open(self, batch: MicroBatch) -> Tape:
        return Tape(self.plan, batch.to(self.plan.backend.device))

    def loss(self, tape: Tape) -> Tensor:
        """The sum of the units' losses. Its gradient for each row is fixed, whatever the other rows' values."""
        losses = self.row_losses(self.model, tape)
        tape.row_losses = losses.detach()
        return (losses.float() * (tape.batch.weights * self.plan.loss_scale)).sum()

    def close(self, tape: Tape) -> None:
        with torch.no_grad():
            tape.finish()
            for observe in self.observers:
                observe(tape)

    @contextlib.contextmanager
    def forward_pass(self, tape: Tape) -> Iterator[None]:
        autocast = torch.autocast(self.plan.backend.device.type, self.autocast, enabled=self.autocast is not None)
        with self._using(tape), torch.enable_grad(), autocast:
            yield
        tape.in_forward = False

    @contextlib.contextmanager
    def backward_pass(self, tape: Tape) -> Iterator[None]:
        with self._using(tape), torch.autocast(self.plan.backend.device.type, enabled=False):
            yield

    @contextlib.contextmanager
    def _using(self, tape: Tape) -> Iterator[None]:
        self._tape = tape
        try:
            yield
        finally:
            self._tape = None

    def _forward(
        self, rule: Rule, module: nn.Module, original: Any, names: dict[str, str], /, *args: Any, **kwargs: Any
    ) -> Any:
        if self._tape is None:
            return original(*args, **kwargs)
        return rule(Call(self._tape, module, original, names), *args, **kwargs)
