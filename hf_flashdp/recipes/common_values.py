"""Which values a private column holds, through a noised threshold."""

from collections import Counter
from collections.abc import Iterable

import torch
from scipy import special

from ..core.noise import add_noise


def threshold(std: float, delta: float) -> float:
    """The noised count that a value of one unit passes with probability `delta`."""
    return 1 - std * float(special.ndtri(delta))


def common_values(votes: Iterable[str], std: float, delta: float, key: bytes) -> dict[str, int]:
    """The values whose noised counts pass the threshold, with those counts, in alphabetical order.

    A unit that votes at most once moves one count by one, so this is a Gaussian release with σ = `std` and q = 1.
    The unit may also bring a value that nobody else has. That value passes with probability `delta`, and otherwise
    leaves no trace. The caller must first put both on the ledger: σ, and `delta` as a `threshold_delta`.

    Args:
        votes: at most one value for each privacy unit.
        std: the standard deviation of the noise on each count.
        delta: the chance of showing a value that one unit alone has.
        key: from `Secret.key`, and used for nothing else.
    """
    tally = Counter(votes)
    values = sorted(tally)  # the data's own order would say something
    counts = torch.tensor([tally[value] for value in values], dtype=torch.float64)
    add_noise([counts], std, key)
    least = threshold(std, delta)
    return {value: round(count) for value, count in zip(values, counts.tolist(), strict=True) if count > least}
