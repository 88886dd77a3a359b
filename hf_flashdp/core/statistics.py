"""Sums over the draw that are released beside the gradient.

Gaussian releases with noise-to-sensitivity ratios σ₁, σ₂, … cost together what one costs at σ⁻² = Σ σᵢ⁻². So a
statistic that takes the `share` r of a step's budget gets σ / √r, and the gradient gets σ / √(1 − Σ r).
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .clipper import Measurements
from .groups import Bounds
from .plan import STATISTIC_SHARE


class Statistic(ABC):
    """A sum over the draw, which the step noises and then hands back."""

    share = STATISTIC_SHARE  # of a step's σ⁻². With 0 it gets no noise, and the guarantee does not cover it
    sensitivity: float  # the most that one unit can move `sums`, in L2
    sums: Tensor

    @abstractmethod
    def observe(self, units: Measurements) -> None:
        """Add a micro-batch's units to `sums`."""

    @abstractmethod
    def release(self, noised_means: Tensor) -> None:
        """Use the step's result: the sums over all processes, noised, over the expected batch size."""

    def take_logs(self) -> dict[str, float]:
        """What to log for the steps since the last call."""
        return {}


class AdaptiveBounds(Statistic):
    """Moves each group's scale towards a quantile of its norms, by the noised count of the norms below it.

    The groups' norms differ a hundredfold, which the settled rate would take dozens of steps to find. So the first
    moves are long and shrink as in a bisection; the noisier the counts, the shorter they start.
    """

    quantile = 0.5
    first_rate = 4.0
    decay = 0.6
    settled_rate = 0.3

    def __init__(self, bounds: Bounds, held_here: Tensor, noise_per_unit: float, steps_taken: int) -> None:
        """`noise_per_unit` is the step's σ over the expected batch size.

        `held_here` says for each group whether this process holds its parameters, and so counts its norms.
        """
        self.bounds = bounds
        self.held_here = held_here
        self.steps_taken = steps_taken
        self.sums = torch.zeros_like(bounds.scales)
        self.sensitivity = len(self.sums) ** 0.5 / 2  # a unit adds ±½ for each group
        error = noise_per_unit / self.share**0.5 * self.sensitivity  # the noise's std in a released fraction
        self._damping = 1 / (1 + (4 * error) ** 2)  # 1 without noise, and towards 0 with much

    def observe(self, units: Measurements) -> None:
        votes = (units.norms <= self.bounds.scales[:, None]).float() - 0.5
        self.sums += (votes * (units.norms.isfinite() & units.is_real)).sum(1) * self.held_here

    def release(self, noised_means: Tensor) -> None:
        fractions_below = (noised_means + 0.5).clamp(0, 1)
        rate = max(self.settled_rate, self._damping * self.first_rate * self.decay**self.steps_taken)
        scales = self.bounds.scales * torch.exp(-rate * (fractions_below - self.quantile))
        self.bounds.rescale(scales.clamp(1e-8, 1e8))
        self.steps_taken += 1


def _unit_losses(units: Measurements) -> tuple[Tensor, Tensor]:
    """Each unit's loss, and whether it counts. A pipeline stage that computes no loss counts none."""
    if units.losses is None:
        return torch.zeros_like(units.norms[0]), torch.zeros_like(units.is_real)
    return units.losses.nan_to_num(0, 0, 0), units.losses.isfinite() & units.is_real


class PrivateLoss(Statistic):
    """The mean of the units' losses, each clamped to [0, bound]. Centring them halves the sensitivity."""

    def __init__(self, bound: float, noise_per_unit: float, device: torch.device) -> None:
        """`noise_per_unit` is the step's σ over the expected batch size."""
        self.sensitivity = bound / 2
        self._std = noise_per_unit / self.share**0.5 * self.sensitivity  # of one step's mean
        self.sums = torch.zeros(1, device=device)
        self._total = torch.zeros(1, device=device)
        self._steps = 0

    def observe(self, units: Measurements) -> None:
        losses, is_counted = _unit_losses(units)
        self.sums += ((losses - self.sensitivity).clamp(-self.sensitivity, self.sensitivity) * is_counted).sum()

    def release(self, noised_means: Tensor) -> None:
        self._total += noised_means + self.sensitivity
        self._steps += 1

    def take_logs(self) -> dict[str, float]:
        if not self._steps:
            return {}
        logs = {"private_loss": float(self._total) / self._steps, "private_loss_std": self._std / self._steps**0.5}
        self._total = torch.zeros_like(self._total)
        self._steps = 0
        return logs


class RawLoss(Statistic):
    """The mean loss without noise, for `log_raw_train_metrics`. The guarantee does not cover it."""

    share = 0.0
    sensitivity = float("inf")

    def __init__(self, device: torch.device) -> None:
        self.sums = torch.zeros(2, device=device)
        self.latest = torch.zeros((), device=device)

    def observe(self, units: Measurements) -> None:
        losses, is_counted = _unit_losses(units)
        self.sums += torch.stack([(losses * is_counted).sum(), is_counted.sum()])

    def release(self, noised_means: Tensor) -> None:
        """The sums are the total loss and the number of units. A step with none keeps the last mean."""
        self.latest = torch.where(noised_means[1] > 0, noised_means[0] / noised_means[1], self.latest)
