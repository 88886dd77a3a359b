"""dp-accounting's pessimistic privacy loss distribution (Doroshenko et al. 2022): an upper bound on any grid.

The library ignores rounding in its Fourier transforms, which grows with the steps and can pass a small δ. So they
are done in long double, and an allowance for their rounding is taken out of δ.
"""

import math
from collections.abc import Sequence

import numpy as np
from dp_accounting.pld.pld_pmf import DensePLDPmf
from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution, from_gaussian_mechanism
from dp_accounting.pld.privacy_loss_mechanism import GaussianPrivacyLoss

from .prv import attempt, mean_loss

Steps = tuple[float, float, int]
_ROUNDING = 100 * float(np.finfo(np.longdouble).eps)  # of δ, for each step
_LARGEST = 700  # past this ε, exp() underflows on the grid


class Grid:
    """A grid of about `cells` points at most, on which `history` or any part of it can be composed.

    Check `is_usable` first. It is False if the allowance for rounding takes half of δ, or the privacy loss is zero or
    too wide.
    """

    def __init__(self, history: Sequence[Steps], delta: float, relative_error: float, cells: int) -> None:
        count = sum(steps for _, _, steps in history)
        self._delta = 0.999 * delta - count * _ROUNDING
        self._tail = delta / 1000 / count + _ROUNDING  # the mass that one operation may move to an infinite loss
        variance = 2 * sum(steps * mean_loss(rate, sigma) for sigma, rate, steps in history)
        self.is_usable = self._delta > delta / 2 and 0 < variance < 2 * _LARGEST
        widths = [20 * math.sqrt(variance)]
        if self.is_usable:
            for sigma, rate, steps in history:
                one = GaussianPrivacyLoss(sigma, sampling_prob=rate, log_mass_truncation_bound=math.log(self._tail))
                ends = one.connect_dots_bounds()
                span = ends.epsilon_upper - ends.epsilon_lower
                widths.append(span + steps * mean_loss(rate, sigma) / span)  # the library's window for so many steps
        # The grid adds about a sixth of its spacing squared to each step's variance, and ε goes as the root of that.
        self._spacing = max(math.sqrt(min(6 * relative_error * variance / count, 1e-4)), max(widths) / cells)

    def step(self, sigma: float, rate: float) -> PrivacyLossDistribution:
        """The privacy loss distribution of one step."""
        options = {"value_discretization_interval": self._spacing, "log_mass_truncation_bound": math.log(self._tail)}
        one = from_gaussian_mechanism(sigma, pessimistic_estimate=True, sampling_prob=rate, **options)
        return self.composed(()).compose(one, 0)  # which makes it long double

    def composed(self, history: Sequence[Steps]) -> PrivacyLossDistribution:
        """The distribution of all the steps in `history`. That of none is a loss of zero, in long double."""
        whole = PrivacyLossDistribution(DensePLDPmf(self._spacing, 0, np.ones(1, np.longdouble), 0, True))
        for sigma, rate, steps in history:
            whole = self.joined(whole, self.repeated(self.step(sigma, rate), steps))
        return whole

    def repeated(self, step: PrivacyLossDistribution, count: int) -> PrivacyLossDistribution:
        return step.self_compose(count, count * self._tail / 2) if count > 1 else step

    def joined(self, one: PrivacyLossDistribution, other: PrivacyLossDistribution) -> PrivacyLossDistribution:
        return one.compose(other, self._tail)

    def epsilon(self, whole: PrivacyLossDistribution) -> float:
        """An upper bound on the ε of a distribution on this grid, or infinity if it cannot be trusted."""
        epsilon = float(whole.get_epsilon_for_delta(self._delta))
        # The library rounds each step's negative masses up to zero. The allowance holds while that adds little.
        return epsilon if epsilon < _LARGEST and whole.get_delta_for_epsilon(-math.inf) < 2 else math.inf


def upper_bound(history: Sequence[Steps], delta: float, relative_error: float) -> float:
    """An upper bound on the ε of (σ, q, steps) entries, or infinity if there is none."""
    with attempt():
        grid = Grid(history, delta, relative_error, int(2e4 / math.sqrt(relative_error * len(history))))
        if grid.is_usable:
            return grid.epsilon(grid.composed(history))
    return math.inf
