"""What a step needs of a clipper, and the plainest clipper that gives it. `clipping/` has a faster one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from .accumulators import Accumulators
from .draws import Cut, Record, Unit
from .groups import Bounds
from .state import Snapshot


class Measurements(NamedTuple):
    """What a clipper saw of some units. It is raw data, and leaves a step only through a noised statistic."""

    norms: Tensor  # [groups, units], before clipping
    is_real: Tensor  # [units]: False for one that only fills a micro-batch up
    losses: Tensor | None  # [units], if this process computes them


Observer = Callable[[Measurements], None]


class Clipper(Protocol):
    """Adds clipped gradients to the accumulators.

    Guarantee: a unit adds to each group's accumulators a vector of norm at most that group's bound over the expected
    batch size. That vector depends on no other unit, and the model is left as it was.
    """

    @property
    def cut(self) -> Cut:
        """A function that arranges units into micro-batches. It may run in a worker process."""

    def add(self, batches: Sequence[Any], observe: Observer | None) -> None:
        """Add the units of these micro-batches, and show `observe` each unit once."""


@dataclass(frozen=True)
class ReferenceClipper:
    """The definition, by plain autograd: one pass for each record, and one gradient for each unit."""

    model: nn.Module
    record_loss: Callable[[nn.Module, Record], Tensor]
    groups: Sequence[Sequence[str]]
    bounds: Bounds
    sums: Accumulators
    expected_batch_size: int

    @property
    def cut(self) -> Cut:
        """Each unit is a micro-batch of its own."""
        return list

    def add(self, batches: Sequence[Unit], observe: Observer | None) -> None:
        for unit in batches:
            loss, gradient = self._loss_and_gradient(unit)
            norms = torch.stack([torch.cat([gradient[name].flatten() for name in g]).norm() for g in self.groups])
            for group, norm, bound in zip(self.groups, norms, self.bounds.values, strict=True):
                if not norm.isfinite():
                    continue  # the unit adds nothing to this group
                stability = self.bounds.stability
                factor = bound / (norm + stability) if stability else (bound / norm).clamp(max=1)
                for name in group:
                    self.sums.total_of(name).add_(gradient[name] * factor / self.expected_batch_size)
            if observe:
                observe(Measurements(norms[:, None].float(), norms.new_ones(1, dtype=torch.bool), loss[None]))

    def _loss_and_gradient(self, unit: Unit) -> tuple[Tensor, dict[str, Tensor]]:
        """The unit's mean loss over its records, and the gradient of that in float64. Each pass is undone."""
        parameters = self.sums.parameters
        snapshot = Snapshot(self.model, has_foreign_code=True)
        mean = torch.zeros((), device=self.sums.device)
        gradient = {name: torch.zeros_like(value, dtype=torch.float64) for name, value in parameters.items()}
        for record in unit:
            try:
                loss = self.record_loss(self.model, record) / len(unit)
                if loss.requires_grad:  # a record without labels has a constant loss
                    parts = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
                    for total, part in zip(gradient.values(), parts, strict=True):
                        total += part
            finally:
                snapshot.restore()
            mean += loss.detach()
        return mean, gradient
