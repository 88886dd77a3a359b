"""Upper bounds on what any membership attack can achieve, from the whole privacy curve δ(ε)."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from ..core.accounting import MIN_NOISE, Steps, merged, prv

_EPSILONS = np.linspace(0, 30, 3001)
_ERROR = 0.01  # in ε, granted to the PRV accountant: it loosens a rate by less than that


def advantage(history: Iterable[Steps]) -> float:
    """The most by which an attack's true positive rate can exceed its false positive rate. That is δ(0)."""
    return float(_curve(merged(history))[0])


def true_positive_rate(history: Iterable[Steps], false_positive_rate: float) -> float:
    """Return a bound on any attack's true positive rate at this false positive rate.

    Each point of the curve δ(ε) gives two linear bounds, one for members and one for non-members. The least holds.
    """
    if not 0 <= false_positive_rate <= 1:
        raise ValueError(f"false_positive_rate must be from 0 to 1, not {false_positive_rate}. 1% is 0.01.")
    deltas = _curve(merged(history))
    odds = np.exp(_EPSILONS)
    return float(
        min(1, (odds * false_positive_rate + deltas).min(), (1 - (1 - deltas - false_positive_rate) / odds).min())
    )


@functools.lru_cache(maxsize=64)
def _curve(history: tuple[Steps, ...]) -> prv.Floats:
    if not history or min(history)[0] < 1e-100:
        return np.full_like(_EPSILONS, bool(history))
    # Without credit for sampling, the steps are one Gaussian release, whose curve is exact.
    mu = math.hypot(*(math.sqrt(steps) / sigma for sigma, _, steps in history))
    deltas = special.ndtr(mu / 2 - _EPSILONS / mu) - np.exp(_EPSILONS) * special.ndtr(-mu / 2 - _EPSILONS / mu)
    if min(history)[0] >= MIN_NOISE and any(rate < 1 for _, rate, _ in history):
        deltas = np.minimum(deltas, prv.upper_curve(history, _EPSILONS, _ERROR))
    # A unit that is never drawn cannot be found.
    drawn = 1 - math.prod((1 - rate) ** steps for _, rate, steps in history)
    return np.minimum(deltas, drawn).clip(0) + 1e-12 * (deltas < 1 - 1e-12)
