"""Statistical tests of the three things that the accountant takes on trust: the draws, the bound and the noise.

`sums` is [2, canaries]: what all the steps have added to each canary's two coordinates, before the division by B.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from ..report.privacy_report import PrivacyReport

_BY_CHANCE = 1e-6  # for each test. Real faults are so far out that this costs little power


class Finding(NamedTuple):
    """The result of one direct test of the mechanism."""

    name: str
    measured: str
    holds: bool


def sampling(drawn: NDArray[np.int64], report: PrivacyReport) -> Finding:
    """`drawn` is [steps, records]. Each of its entries should be a coin of its own, with the rate q."""
    steps, records = drawn.shape
    rate, total, sizes = report.sampling_rate, int(drawn.sum()), drawn.sum(1)
    faults = {
        "a record is drawn twice in a step": drawn.max() > 1,
        "the rate is wrong": _is_unlikely(stats.binom(drawn.size, rate), total),
        # Equal sizes are the mark of a fixed batch. By chance, each has at most the likeliest size's probability.
        "every draw has the same size": np.ptp(sizes) == 0
        and stats.binom.pmf(np.arange(records + 1), records, rate).max() ** (steps - 1) < _BY_CHANCE,
        "a step's draw depends on the one before": any(
            _are_dependent(one, two, steps) for one, two in itertools.pairwise(drawn)
        ),
        "a record's draw depends on its neighbour's": _are_dependent(drawn[:, :-1:2], drawn[:, 1::2], 1),
        "some records are drawn more evenly, or less so, than by chance": _is_unlikely(
            stats.binom(records, (1 - rate) ** steps), int((drawn.sum(0) == 0).sum())
        ),
    }
    found = [fault for fault, is_found in faults.items() if is_found]
    measured = f"{total / drawn.size:.4g} of the records a step, for q = {rate:.4g}"
    return Finding("Sampling", "; ".join([measured, *found]), not found)


def clipping(sums: NDArray[np.float64], counts: NDArray[np.int64], report: PrivacyReport) -> Finding:
    """A canary moves both its coordinates alike, so this is how far one draw of it moves the sum."""
    weight = max(1, int(counts @ counts))
    moved = sums.sum(0) @ counts / weight / math.sqrt(2) / report.per_sample_max_grad_norm
    error = report.gradient_noise_multiplier * math.sqrt(report.steps / weight)
    holds = moved <= 1 + stats.norm.isf(_BY_CHANCE) * error
    return Finding("Clipping", f"a record moves the sum by {moved:.3f} C, ± {error:.3f}", bool(holds))


def noise(sums: NDArray[np.float64], report: PrivacyReport) -> Finding:
    """Of canaries that were left out. Too much noise is a fault too: noise that is used again adds up faster."""
    claimed = report.gradient_noise_multiplier * report.per_sample_max_grad_norm * math.sqrt(report.steps)
    first, second = sums / claimed
    parts = (first, second, (first - second) / math.sqrt(2))  # the last vanishes if two layers share their noise
    holds = not any(_is_unlikely(stats.chi2(len(part)), part @ part) for part in parts)
    holds &= len(np.unique(first)) > 0.9 * len(first)  # or coordinates share theirs
    size = math.sqrt(np.square(sums / claimed).mean())
    return Finding("Noise", f"{size:.3f} of the claimed standard deviation, ± {(2 * sums.size) ** -0.5:.3f}", holds)


def _is_unlikely(distribution: "stats.rv_frozen", value: float) -> bool:
    at_least = distribution.sf(np.nextafter(value, -math.inf))
    return not min(distribution.cdf(value), at_least) >= _BY_CHANCE / 2  # a NaN is unlikely too


def _are_dependent(one: NDArray[np.int64], two: NDArray[np.int64], comparisons: int) -> bool:
    table = np.bincount(2 * (one > 0).ravel() + (two > 0).ravel(), minlength=4).reshape(2, 2)
    return bool(stats.fisher_exact(table).pvalue < _BY_CHANCE / comparisons)
