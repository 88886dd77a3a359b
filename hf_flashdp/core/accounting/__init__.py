"""ε for Poisson-sampled Gaussian steps under add-or-remove adjacency, and the σ that meets a target ε.

Every ε returned is an upper bound: the exact Gaussian formula without sampling, prv-accountant's where it answers
tightly, and otherwise the least of that, dp-accounting's pessimistic PLD and Rényi DP.
"""

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import NamedTuple

from scipy import special

from . import prv

# `steps` Gaussian steps, each with a noise multiplier and a sampling rate: (σ, q, steps).
Steps = tuple[float, float, int]

_RELATIVE_ERROR = 0.008  # of ε, granted to the PRV accountant
MIN_NOISE = 0.05  # below it prv-accountant overflows or hangs
_ORDERS = (1.1, 1.25, 1.5, 1.75, 2.5, 3.5, *range(2, 32), 32, 40, 48, 64, 96, 128, 192, 256, 512, 1024, 4096)


class Bound(NamedTuple):
    """An upper bound on ε, and the name of the method that gave it."""

    epsilon: float
    accountant: str


def epsilon_spent(*, noise_multiplier: float, sampling_rate: float, steps: int, delta: float) -> float:
    """An upper bound on the ε of DP-SGD with Poisson sampling, for adding or removing one record.

    Args:
        noise_multiplier: σ, the standard deviation of the noise over the clipping bound. 0 or more.
        sampling_rate: q, the probability that a record joins a step: the expected batch size over the number of
            records. Above 0, and at most 1.
        steps: the number of optimizer steps. 0 or more.
        delta: the δ at which ε is stated, between 0 and 1.

    Returns:
        ε. It is 0 for no steps, and infinite for steps without noise.

    Raises:
        ValueError: if an argument is outside its range.

    Example:
        >>> epsilon = epsilon_spent(noise_multiplier=1.0, sampling_rate=0.01, steps=1000, delta=1e-5)
        >>> round(epsilon, 1)
        1.8
    """
    return bound([(noise_multiplier, sampling_rate, steps)], delta).epsilon


def noise_multiplier_for(*, target_epsilon: float, target_delta: float, sampling_rate: float, steps: int) -> float:
    """A σ, close to the smallest, for which `epsilon_spent` is at most `target_epsilon`.

    Args:
        target_epsilon: the ε that all the steps together may spend. Finite, and above 0.
        target_delta: the δ at which that ε holds, between 0 and 1.
        sampling_rate: q, the probability that a record joins a step: the expected batch size over the number of
            records. Above 0, and at most 1.
        steps: the number of optimizer steps. At least 1.

    Returns:
        σ, the standard deviation of the noise over the clipping bound.

    Raises:
        ValueError: if an argument is outside its range, or the target needs a σ above 10,000 √steps.

    Example:
        >>> sigma = noise_multiplier_for(target_epsilon=3, target_delta=1e-5, sampling_rate=0.01, steps=1000)
        >>> round(sigma, 2)
        0.82
    """
    return calibrate(target_epsilon, target_delta, sampling_rate, steps)


def bound(history: Iterable[Steps], delta: float) -> Bound:
    """The ε of all the steps in `history` together, and the method that gave it."""
    if not 0 < delta < 1:
        raise ValueError(f"delta must be between 0 and 1, not {delta}. A usual choice is min(1e-5, 1/(10 N)).")
    return _refine(merged(history), float(delta), _RELATIVE_ERROR)[0]


def merged(history: Iterable[Steps]) -> tuple[Steps, ...]:
    """`history`, validated, with one entry for each σ and q that has steps. Order does not matter to composition."""
    counts: dict[tuple[float, float], int] = {}
    for sigma, rate, steps in history:
        if not 0 <= sigma < math.inf:
            raise ValueError(f"noise_multiplier must be a finite number, 0 or more, not {sigma}.")
        if not 0 < rate <= 1:
            raise ValueError(f"sampling_rate must be above 0 and at most 1, not {rate}. It is batch size / records.")
        if not (isinstance(steps, numbers.Real) and 0 <= steps < math.inf and steps == int(steps)):
            raise ValueError(f"steps must be a whole number, 0 or more, not {steps}.")
        if steps:
            counts[float(sigma), float(rate)] = counts.get((sigma, rate), 0) + int(steps)
    return tuple((sigma, rate, steps) for (sigma, rate), steps in counts.items())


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
        return _refine(merged([*past, (sigma, rate, steps)]), delta, 10 * _RELATIVE_ERROR)[1]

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
    """A σ at which `spent_at` is just under `epsilon`, and the last slope, from which another search can start.

    It is a secant search on ln ε against ln σ, which is nearly straight, kept inside a bracket. If even `ceiling`
    spends too much, that is returned, so the caller must check.
    """
    low = 0.0
    high = math.inf
    aim = math.log(epsilon * 0.997)
    previous = None
    while high > low * 1.0002:
        spent = spent_at(sigma)
        if 0.994 * epsilon <= spent <= epsilon or (spent > epsilon and sigma >= ceiling):
            return sigma, slope
        if spent > epsilon:
            low = sigma
        else:
            high = sigma
        point = (math.log(sigma), math.log(max(spent, 1e-3 * epsilon)))
        if previous is not None:
            slope = min(-0.05, (point[1] - previous[1]) / (point[0] - previous[0]))
        sigma = min(ceiling, sigma * math.exp(max(-1.5, min(1.5, (aim - point[1]) / slope))))
        previous = point
        # A guess that is outside the bracket, or at its very edge, is moved well inside.
        if high < math.inf and low > 0 and not 0.02 < math.log(sigma / low) / math.log(high / low) < 0.98:
            sigma = low * (high / low) ** (0.2 if sigma * sigma < low * high else 0.8)
    return high, slope


def steps_within(epsilon: float, delta: float, planned: Steps, history: Iterable[Steps] = ()) -> int:
    """How many of the `planned` steps can follow `history` without passing `epsilon`."""
    sigma, rate, steps = planned
    past = tuple(history)
    fits = 0
    too_many = steps + 1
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
        first = special.log_ndtr(mu / 2 - epsilon / mu)
        second = epsilon + special.log_ndtr(-mu / 2 - epsilon / mu)
        return bool(math.exp(first) * -math.expm1(min(0.0, second - first)) <= delta * (1 - 1e-6))

    if mu <= 0 or holds(0.0):
        return 0.0
    low = 0.0
    high = mu * (mu / 2 + math.sqrt(-2 * math.log(delta)))
    while mu < 1e4 and high - low > 1e-10 * high:  # past 1e4 the terms cancel, and `high` is tight already
        middle = (low + high) / 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high


def _first_guess(epsilon: float, delta: float, rate: float, steps: int) -> float:
    """σ by the central limit approximation, μ = q √(steps (exp(σ⁻²) − 1))."""
    spread = math.sqrt(-2 * math.log(delta))
    mu = 1.2 * 2 * epsilon / (math.sqrt(spread**2 + 2 * epsilon) + spread)
    return 1 / math.sqrt(max(1e-300, math.log1p(min(1e150, mu / rate) ** 2 / steps)))


@functools.lru_cache(maxsize=4096)
def _refine(history: tuple[Steps, ...], delta: float, relative_error: float) -> tuple[Bound, float]:
    """The best bound at about `relative_error`, and a forecast of the bound at `_RELATIVE_ERROR`.

    Each candidate is an upper bound, so the least is one too. The forecast is none: it only steers `calibrate`.
    """
    best = _closed_form(history, delta)
    forecast = best.epsilon
    if best.epsilon == 0 or all(rate == 1 for _, rate, _ in history) or min(history)[0] < MIN_NOISE:
        return best, forecast
    # A coarse pass finds the scale of ε, which sets the error of the next.
    error = 10 * _RELATIVE_ERROR * best.epsilon
    scale = best.epsilon
    for _ in range(4):
        upper, error_used = prv.upper_bound(history, delta, error)
        if upper == math.inf:
            break
        best = min(best, Bound(upper, "PRV"))
        scale = max(upper - error_used, 0.1 * best.epsilon)
        forecast = min(best.epsilon, scale * (1 + _RELATIVE_ERROR))
        if error_used > 1.2 * error or error <= 2 * relative_error * scale:  # at the largest grid, or fine enough
            break
        error = relative_error * scale
    if upper == math.inf or error_used > 2 * relative_error * scale:
        from . import pld  # dp-accounting takes a while to import

        best = min(best, Bound(pld.upper_bound(history, delta, relative_error), "pessimistic PLD"))
    return best, min(forecast, best.epsilon)


def _closed_form(history: tuple[Steps, ...], delta: float) -> Bound:
    """The best bound that needs no grid: exact without sampling, and otherwise loose."""
    if not history:
        return Bound(0.0, "none")
    if min(history)[0] < 1e-100:
        return Bound(math.inf, "none")
    unsampled = gaussian_epsilon(math.hypot(*(math.sqrt(steps) / sigma for sigma, _, steps in history)), delta)
    if all(rate == 1 for _, rate, _ in history):
        return Bound(unsampled, "exact Gaussian")
    renyi = _renyi_epsilon(history, delta) if min(history)[0] >= MIN_NOISE else math.inf
    return min(Bound(unsampled, "Gaussian, without credit for sampling"), Bound(renyi, "Rényi DP"))


def _renyi_epsilon(history: tuple[Steps, ...], delta: float) -> float:
    """ε from Rényi DP at the best order, by the conversion of Canonne, Kamath and Steinke 2020."""
    candidates = (
        sum(steps * max(prv.renyi_divergence(rate, sigma, float(order)), 0.0) for sigma, rate, steps in history)
        + math.log1p(-1 / order)
        - math.log(delta * order) / (order - 1)
        for order in _ORDERS
    )
    return max(0.0, min(candidates))
