"""The noised one-way and two-way counts of a table's cells."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .releases import Counts, Releases

PAIRS_PER_COLUMN = 3  # a table with more pairs than this has a noised choice of them counted
Cells = Sequence[NDArray[np.int64]]  # for each column, the cell of each row


class Marginals(NamedTuple):
    """Noised counts, by the indices of their one or two columns, and the standard deviation of their noise."""

    counts: dict[tuple[int, ...], Counts]
    std: float


def histogram(cells: Cells, sizes: Sequence[int], columns: tuple[int, ...]) -> NDArray[np.int64]:
    """How many rows have each combination of these columns' cells. A row is in exactly one."""
    shape = [sizes[column] for column in columns]
    flat = np.ravel_multi_index([cells[column] for column in columns], shape)
    return np.bincount(flat, minlength=np.prod(shape)).reshape(shape)


def measure(cells: Cells, sizes: Sequence[int], releases: Releases) -> tuple[Marginals, Marginals]:
    """Of every column, and of all pairs or the most dependent ones."""

    def released(stage: str, groups: Sequence[tuple[int, ...]]) -> Marginals:
        counts = releases.noised(stage, [histogram(cells, sizes, group) for group in groups])
        return Marginals(dict(zip(groups, counts, strict=True)), releases.std_for(stage, len(groups)) if groups else 0)

    one_way = released("one-way", [(column,) for column in range(len(sizes))])
    pairs: list[tuple[int, ...]] = list(itertools.combinations(range(len(sizes)), 2))
    if len(pairs) > (most := PAIRS_PER_COLUMN * len(sizes)):
        # What independent columns would give is known from noised counts. So a unit moves a distance by at most one.
        shares = [proportions(counts) for counts in one_way.counts.values()]
        total = total_of(one_way)
        distances = [
            np.abs(histogram(cells, sizes, (a, b)) - total * np.outer(shares[a], shares[b])).sum() for a, b in pairs
        ]
        noised = np.array(releases.noised("choice of pairs", distances))
        # A large histogram gathers more noise, which its dependence must outweigh.
        noise = releases.std_for("two-way", most) * np.array([sizes[a] * sizes[b] for a, b in pairs])
        pairs = [pairs[index] for index in np.argsort(0.4 * noise - noised)[:most]]
    return one_way, released("two-way", pairs)


def proportions(counts: Counts) -> Counts:
    """Noise can make a count negative. No cell gets a share of exactly zero."""
    positive = counts.clip(min=1e-3)
    return positive / positive.sum()


def total_of(one_way: Marginals) -> float:
    """The number of units, as the noised counts give it."""
    return max(1.0, float(np.mean([counts.sum() for counts in one_way.counts.values()])))
