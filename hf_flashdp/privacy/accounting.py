"""ε for Poisson-sampled Gaussian steps under add-or-remove adjacency, and the σ that meets a target ε.

Every ε returned is an upper bound: prv-accountant's where it can answer, the exact Gaussian formula without
sampling, and otherwise Rényi DP.
"""

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from prv_accountant import PoissonSubsampledGaussianMechanism, PRVAccountant, composers
from prv_accountant.accountant import compute_safe_domain_size
from prv_accountant.discrete_privacy_random_variable import DiscretePrivacyRandomVariable
from scipy import fft, special

# `steps` Gaussian steps, each with a noise multiplier and a sampling rate: (σ, q, steps).
Steps = tuple[float, float, int]

_RELATIVE_ERROR = 0.008  # of ε, granted to the PRV accountant
_MAX_GRID = 2**21  # points; past it, the error grows instead of the memory
_MIN_NOISE = 0.05  # below it prv-accountant overflows or hangs
_ORDERS = (1.1, 1.25, 1.5, 1.75, 2.5, 3.5, *range(2, 32), 32, 40, 48, 64, 96, 128, 192, 256, 512, 1024, 4096)


class Bound(NamedTuple):
    epsilon: float
    accountant: str


def epsilon_spent(*, noise_multiplier: float, sampling_rate: float, steps: int, delta: float) -> float:
    """An upper bound on ε after `steps` steps that each take every record with probability `sampling_rate`."""
    return bound([(noise_multiplier, sampling_rate, steps)], delta).epsilon


def noise_multiplier_for(*, target_epsilon: float, target_delta: float, sampling_rate: float, steps: int) -> float:
    """A σ, close to the smallest, for which `epsilon_spent` is at most `target_epsilon`."""
    return calibrate(target_epsilon, target_delta, sampling_rate, steps)


def bound(history: Iterable[Steps], delta: float) -> Bound:
    """The ε of all the steps in `history` together, and the method that gave it."""
    if not 0 < delta < 1:
        raise ValueError(f"delta must be between 0 and 1, not {delta}. A usual choice is min(1e-5, 1/(10 N)).")
    return _refine(_merged(history), float(delta), _RELATIVE_ERROR)[0]


def _merged(history: Iterable[Steps]) -> tuple[Steps, ...]:
    merged: dict[tuple[float, float], int] = {}
    for sigma, rate, steps in history:
        if not 0 <= sigma < math.inf:
            raise ValueError(f"noise_multiplier must be a finite number, 0 or more, not {sigma}.")
        if not 0 < rate <= 1:
            raise ValueError(f"sampling_rate must be above 0 and at most 1, not {rate}. It is batch size / records.")
        if not (isinstance(steps, numbers.Real) and 0 <= steps < math.inf and steps == int(steps)):
            raise ValueError(f"steps must be a whole number, 0 or more, not {steps}.")
        if steps:
            merged[float(sigma), float(rate)] = merged.get((sigma, rate), 0) + int(steps)
    return tuple((sigma, rate, steps) for (sigma, rate), steps in merged.items())


def calibrate(epsilon: float, delta: float, rate: float, steps: int, history: Iterable[Steps] = ()) -> float:
    """The σ at which `steps` more steps, after `history`, spend just under `epsilon`."""
    if not 0 < epsilon < math.inf:
        raise ValueError(f"target_epsilon must be a finite number above 0, not {epsilon}. Values of 1 to 8 are usual.")
    if not steps >= 1:
        raise ValueError(f"steps must be at least 1 to choose a noise multiplier, not {steps}.")
    past = tuple(history)
    bound([(0.0, rate, steps)], delta)  # validates
    ceiling = 1e4 * math.sqrt(steps)

    def roughly(sigma: float) -> float:  # on a grid a tenth the size
        return _refine(_merged([*past, (sigma, rate, steps)]), delta, 10 * _RELATIVE_ERROR)[1]

    def exactly(sigma: float) -> float:
        return bound([*past, (sigma, rate, steps)], delta).epsilon

    sigma, slope = _search(roughly, epsilon, min(ceiling, _first_guess(epsilon, delta, rate, steps)), -1.5, ceiling)
    sigma, _ = _search(exactly, epsilon, sigma, slope, ceiling)
    if exactly(sigma) > epsilon:
        raise ValueError(
            f"target_epsilon={epsilon:g} is out of reach at delta={delta:g}: it needs a noise multiplier above "
            f"{ceiling:.3g}. Raise target_epsilon, or take fewer steps."
        )
    return sigma


def _search(
    spent_at: Callable[[float], float], epsilon: float, sigma: float, slope: float, ceiling: float
) -> tuple[float, float]:
    """Secant search on ln ε against ln σ, which is nearly straight, kept inside a bracket. Returns σ and the slope."""
    low, high, aim, previous = 0.0, math.inf, math.log(epsilon * 0.997), None
    while high > low * 1.0002:
        spent = spent_at(sigma)
        if 0.994 * epsilon <= spent <= epsilon or (spent > epsilon and sigma >= ceiling):
            return sigma, slope
        low, high = (sigma, high) if spent > epsilon else (low, sigma)
        point = (math.log(sigma), math.log(max(spent, 1e-3 * epsilon)))
        if previous is not None:
            slope = min(-0.05, (point[1] - previous[1]) / (point[0] - previous[0]))
        sigma, previous = min(ceiling, sigma * math.exp(max(-1.5, min(1.5, (aim - point[1]) / slope)))), point
        if high < math.inf and low > 0 and not 0.02 < math.log(sigma / low) / math.log(high / low) < 0.98:
            sigma = low * (high / low) ** (0.2 if sigma * sigma < low * high else 0.8)
    return high, slope


def steps_within(epsilon: float, delta: float, planned: Steps, history: Iterable[Steps] = ()) -> int:
    """How many of the `planned` steps can follow `history` without passing `epsilon`."""
    sigma, rate, steps = planned
    past, fits, too_many = tuple(history), 0, steps + 1
    while too_many - fits > 1:
        if bound([*past, (sigma, rate, steps)], delta).epsilon <= epsilon:
            fits = steps
        else:
            too_many = steps
        steps = (fits + too_many) // 2
    return fits


def gaussian_epsilon(mu: float, delta: float) -> float:
    """The exact ε of one Gaussian release whose sensitivity is `mu` standard deviations (Balle and Wang 2018)."""

    def holds(epsilon: float) -> bool:
        first, second = special.log_ndtr(mu / 2 - epsilon / mu), epsilon + special.log_ndtr(-mu / 2 - epsilon / mu)
        return bool(math.exp(first) * -math.expm1(min(0.0, second - first)) <= delta * (1 - 1e-6))

    if mu <= 0 or holds(0.0):
        return 0.0
    low, high = 0.0, mu * (mu / 2 + math.sqrt(-2 * math.log(delta)))
    while mu < 1e4 and high - low > 1e-10 * high:  # past 1e4 the terms cancel, and `high` is tight already
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _first_guess(epsilon: float, delta: float, rate: float, steps: int) -> float:
    """σ by the central limit approximation, μ = q √(steps (exp(σ⁻²) − 1))."""
    spread = math.sqrt(-2 * math.log(delta))
    mu = 1.2 * 2 * epsilon / (math.sqrt(spread**2 + 2 * epsilon) + spread)
    return 1 / math.sqrt(max(1e-300, math.log1p(min(1e150, mu / rate) ** 2 / steps)))


@functools.lru_cache(maxsize=4096)
def _refine(history: tuple[Steps, ...], delta: float, relative_error: float) -> tuple[Bound, float]:
    """The best bound at about `relative_error`, and a forecast of the bound at `_RELATIVE_ERROR`."""
    best = _closed_form(history, delta)
    forecast = best.epsilon
    if best.epsilon == 0 or all(rate == 1 for _, rate, _ in history) or min(history)[0] < _MIN_NOISE:
        return best, forecast
    # A coarse pass finds the scale of ε, which sets the error of the next.
    error = 10 * _RELATIVE_ERROR * best.epsilon
    for _ in range(4):
        upper, used = _prv_epsilon(history, delta, error)
        if upper == math.inf:
            break
        best = min(best, Bound(upper, "PRV"))
        scale = max(upper - used, 0.1 * best.epsilon)
        forecast = min(best.epsilon, scale * (1 + _RELATIVE_ERROR))
        if used > 1.2 * error or error <= 2 * relative_error * scale:
            break
        error = relative_error * scale
    return best, forecast


def _closed_form(history: tuple[Steps, ...], delta: float) -> Bound:
    if not history:
        return Bound(0.0, "none")
    if min(history)[0] < 1e-100:
        return Bound(math.inf, "none")
    unsampled = gaussian_epsilon(math.hypot(*(math.sqrt(steps) / sigma for sigma, _, steps in history)), delta)
    if all(rate == 1 for _, rate, _ in history):
        return Bound(unsampled, "exact Gaussian")
    renyi = _renyi_epsilon(history, delta) if min(history)[0] >= _MIN_NOISE else math.inf
    return min(Bound(unsampled, "Gaussian, without credit for sampling"), Bound(renyi, "Rényi DP"))


class _Mechanism(PoissonSubsampledGaussianMechanism):
    """prv-accountant's mechanism, with its Rényi divergences remembered from one call to the next."""

    def rdp(self, alpha: float) -> float:
        return _renyi_divergence(float(self.p), float(self.sigma), float(alpha))


@functools.lru_cache(maxsize=16384)
def _renyi_divergence(rate: float, sigma: float, order: float) -> float:
    return float(PoissonSubsampledGaussianMechanism(rate, sigma).rdp(order))


def _renyi_epsilon(history: tuple[Steps, ...], delta: float) -> float:
    """The conversion of Canonne, Kamath and Steinke 2020, at the best order."""
    candidates = (
        sum(steps * max(_renyi_divergence(rate, sigma, float(order)), 0.0) for sigma, rate, steps in history)
        + math.log1p(-1 / order)
        - math.log(delta * order) / (order - 1)
        for order in _ORDERS
    )
    return max(0.0, min(candidates))


def _prv_epsilon(history: tuple[Steps, ...], delta: float, error: float) -> tuple[float, float]:
    """prv-accountant's upper bound (infinite if it has none), and the error that it was granted."""
    counts = [steps for _, _, steps in history]
    # Each step's distribution function is rounded to 1e-16, and that has to fit in the error granted on δ.
    delta_error = max(delta / 1000, sum(counts) * 1e-15)
    if delta_error > delta / 10 or error == 0:
        return math.inf, math.inf
    mechanisms = [_Mechanism(rate, sigma) for sigma, rate, _ in history]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            reach = compute_safe_domain_size(mechanisms, counts, error, delta_error)
            if reach > 700:  # exp() overflows on the grid
                return math.inf, math.inf
            cells_per_error = math.sqrt(sum(counts) / 2 * math.log(12 / delta_error))
            most = _MAX_GRID // len(counts) // (1 if error > 5e-4 else 4)  # for a tiny ε no grid is fine enough
            # Round the error so that the grid has a length whose Fourier transform is fast.
            half = fft.next_fast_len(int(min(reach * cells_per_error / error + 2, most / 2)), True)
            error = reach * cells_per_error / (half - 1.5)
            accountant = PRVAccountant(mechanisms, error, delta_error, max_self_compositions=counts)
            parts = [_composed(one, count) for one, count in zip(accountant.composer.prvs, counts, strict=True)]
            whole = composers.ConvolutionTree(parts).compute_composition([1] * len(parts)) if parts[1:] else parts[0]
            upper = whole.compute_epsilon(delta, delta_error, error)[2]
        except (ValueError, RuntimeError, IndexError, AssertionError, OverflowError):
            return math.inf, math.inf
    return (max(0.0, upper), error) if math.isfinite(upper) else (math.inf, math.inf)


def _composed(one: DiscretePrivacyRandomVariable, count: int) -> DiscretePrivacyRandomVariable:
    """The privacy loss of `count` steps, on a window centred on zero.

    prv-accountant shifts each step's grid to keep its mean, and the shifts add up. Over many steps they carry the
    window away from the mass, which the Fourier transform then wraps round, and its "upper bound" can be far too
    low. The result is known modulo the window's length, so rolling it back is exact.
    """
    result = composers.Fourier([one]).compute_composition([count])
    domain = result.domain
    cells = round(float((domain.t_min() + domain.t_max()) / 2 / domain.dt()))
    pmf, domain = np.roll(result.pmf, cells), domain.shift_right(-cells * domain.dt())
    if not abs(pmf @ domain.ts() - count * (one.pmf @ one.domain.ts())) < 1e-3 * domain.t_max():
        raise RuntimeError("mass has wrapped round the window")
    return DiscretePrivacyRandomVariable(pmf, domain, result.log_pmc_inf)
