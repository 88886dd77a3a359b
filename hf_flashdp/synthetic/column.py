"""A column as a few cells, in which its values are counted and from which they are drawn."""

import bisect
import functools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .values import canonical, spelled, step_of

Piece = tuple[float, float, float]  # (low, high, noised count): steps of the grid from low up to, but not with, high


@dataclass(frozen=True)
class Column:
    """All of it is public or noised.

    Its cells are each of `values`, each of `bins`, and a last one for any other value, which is never drawn.
    """

    name: str
    type: str  # Arrow's name for it
    values: dict[str, str]  # categories or spikes, each with the words that the model reads for it. Blank is missing
    grid: str | None = None  # of numbers or dates
    bins: list[list[Piece]] = field(default_factory=list)  # in order

    @property
    def other(self) -> int:
        """The last cell."""
        return len(self.values) + len(self.bins)

    @functools.cached_property
    def _known(self) -> dict[str, tuple[int, str]]:
        exact = {value: (cell, value) for cell, value in enumerate(self.values)}
        return {canonical(value): found for value, found in exact.items()} | exact

    def read(self, text: str) -> tuple[int, str | None]:
        """The cell of a value, and the valid value that stands for it, if any.

        In a column of numbers or dates, anything else is missing, and a value beyond the bins is moved to their end.
        """
        step = step_of(text, self.grid) if self.grid else None
        if self.grid:
            text = "" if step is None else spelled(step, self.grid)
        if found := self._known.get(text) or self._known.get(canonical(text)):
            return found
        if step is None or not (self.grid and self.bins):
            return self.other, None
        step = min(max(step, self.bins[0][0][0]), self.bins[-1][-1][1] - 1)
        index = bisect.bisect(self.bins, step, key=lambda pieces: pieces[0][0]) - 1
        return len(self.values) + index, spelled(step, self.grid)

    def is_beyond(self, text: str) -> bool:
        """Whether `text` is a number or a date that is never drawn, since it lies outside the bins."""
        step = step_of(text, self.grid) if self.grid else None
        return step is not None and self.read(text)[1] != spelled(step, str(self.grid))

    def cells(self, texts: Sequence[str]) -> NDArray[np.int64]:
        cell_of = {text: self.read(text)[0] for text in set(texts)}
        return np.array([cell_of[text] for text in texts], np.int64)

    def draw(self, cell: int, generator: random.Random) -> str:
        if cell < len(self.values):
            return list(self.values)[cell]
        pieces = self.bins[cell - len(self.values)]
        ((low, high, _),) = generator.choices(pieces, [count for _, _, count in pieces])
        return spelled(math.floor(low + (high - low) * generator.random()), str(self.grid))

    def ends(self) -> list[tuple[str, str]]:
        """The least and the greatest value of each bin."""
        grid = str(self.grid)
        return [(spelled(pieces[0][0], grid), spelled(pieces[-1][1] - 1, grid)) for pieces in self.bins]
