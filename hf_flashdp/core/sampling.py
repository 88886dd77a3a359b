"""Poisson sampling."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

RandomBytes = Callable[[int], bytes]


def poisson_draw(population: int, rate: float, random_bytes: RandomBytes) -> NDArray[np.int64]:
    """The sorted indices of a draw that each of `population` joins independently with probability `rate`.

    The gaps between members are geometric, so the cost is that of the draw, not of the population.
    """
    if rate == 1:
        return np.arange(population, dtype=np.int64)
    expected = population * rate
    count = math.ceil(expected + 4 * math.sqrt(expected)) + 1  # gaps in one round, which is nearly always enough
    parts = []
    last = -1
    while last < population:
        gaps = np.minimum(np.log(_uniform(count, random_bytes)) / math.log1p(-rate), population).astype(np.int64)
        parts.append(last + np.cumsum(gaps + 1))
        last = int(parts[-1][-1])
    members = np.concatenate(parts)
    return members[members < population]


def at_most(items: NDArray[np.int64], limit: int, random_bytes: RandomBytes) -> NDArray[np.int64]:
    """All of `items`, or a uniformly random `limit` of them."""
    if len(items) <= limit:
        return items
    return items[np.argpartition(_uniform(len(items), random_bytes), limit)[:limit]]


def _uniform(count: int, random_bytes: RandomBytes) -> NDArray[np.float64]:
    """Uniform on (0, 1], with 53 bits."""
    return ((np.frombuffer(random_bytes(8 * count), dtype="<u8") >> 11) + 1) * 2.0**-53
