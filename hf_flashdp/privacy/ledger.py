"""The count of noisy steps, from which ε is computed."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple


class Entry(NamedTuple):
    noise_multiplier: float
    sampling_rate: float
    steps: int


class Ledger:
    """Every noise draw so far, in order, with runs of equal steps merged."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries = list(entries)

    @property
    def steps(self) -> int:
        return sum(entry.steps for entry in self.entries)

    def record_step(self, noise_multiplier: float, sampling_rate: float) -> None:
        same = self.entries and self.entries[-1][:2] == (noise_multiplier, sampling_rate)
        self.entries.append(Entry(noise_multiplier, sampling_rate, self.entries.pop().steps + 1 if same else 1))

    def covering(self, other: "Ledger") -> "Ledger":
        """The smallest ledger that has, for each kind of step, as many as this one and as many as `other`."""
        mine, theirs = self._counts(), other._counts()
        if all(theirs.get(kind, 0) >= steps for kind, steps in mine.items()):
            return Ledger(other.entries)
        lacking = (Entry(*kind, steps - mine.get(kind, 0)) for kind, steps in theirs.items())
        return Ledger([*self.entries, *(entry for entry in lacking if entry.steps > 0)])

    def _counts(self) -> dict[tuple[float, float], int]:
        counts: dict[tuple[float, float], int] = {}
        for sigma, rate, steps in self.entries:
            counts[sigma, rate] = counts.get((sigma, rate), 0) + steps
        return counts

    def to_json(self) -> list[dict[str, Any]]:
        return [entry._asdict() for entry in self.entries]

    @classmethod
    def from_json(cls, data: Any) -> "Ledger":
        """Raises ValueError or TypeError unless `data` is what `to_json` returns."""
        if not isinstance(data, list):
            raise TypeError("the history is not a list")
        ledger = cls(Entry(**item) for item in data)
        for sigma, rate, steps in ledger.entries:
            if not (0 <= sigma < math.inf and 0 < rate <= 1 and type(steps) is int and steps > 0):
                raise ValueError("the history has an impossible entry")
        return ledger
