"""Everything that some weights have cost, as stretches of steps that can be merged without counting one twice."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..notices import rounded_up
from ..privacy import accounting
from ..privacy.ledger import Ledger

Kind = Literal["training", "evaluation", "untraced"]


def new_id() -> str:
    """Never from a seed: two runs with one seed are still two runs."""
    return os.urandom(8).hex()


@dataclass(frozen=True)
class Stretch:
    """The steps of one call of `train()`, or one private evaluation.

    A stretch only grows, so of two records with one `id` the longer includes the shorter. An "untraced" one stands
    for training of which no steps are known: only its `epsilon`, or not even that.
    """

    id: str
    kind: Kind
    unit: str = ""
    noise_multiplier: float = 0.0
    sampling_rate: float = 1.0
    steps: int = 1
    delta: float | None = None
    insecure_seed: bool = False
    log_raw_train_metrics: bool = False
    epsilon: float | None = None

    def __post_init__(self) -> None:
        Ledger.from_json([{name: getattr(self, name) for name in ("noise_multiplier", "sampling_rate", "steps")}])
        is_known = self.kind in ("training", "evaluation", "untraced")
        if not (is_known and isinstance(self.id, str) and isinstance(self.unit, str) and (self.epsilon or 0) >= 0):
            raise ValueError("it has an impossible stretch")


class Total(NamedTuple):
    epsilon: float | None
    why_none: str | None = None


class History:
    def __init__(self, stretches: Iterable[Stretch] = ()) -> None:
        self._by_id: dict[str, Stretch] = {}
        for stretch in stretches:
            known = self._by_id.setdefault(stretch.id, stretch)
            if known != stretch:
                is_raw = known.log_raw_train_metrics or stretch.log_raw_train_metrics
                longer = stretch if stretch.steps > known.steps else known
                self._by_id[stretch.id] = dataclasses.replace(longer, log_raw_train_metrics=is_raw)

    def __iter__(self) -> Iterator[Stretch]:
        return iter(self._by_id.values())

    def __len__(self) -> int:
        return len(self._by_id)

    def __or__(self, other: Iterable[Stretch]) -> "History":
        return History([*self, *other])

    def includes(self, other: "History") -> bool:
        return list(self | other) == list(self)

    def of(self, *kinds: Kind) -> "History":
        return History(stretch for stretch in self if stretch.kind in kinds)

    @property
    def ids(self) -> frozenset[str]:
        return frozenset(self._by_id)

    @property
    def units(self) -> list[str]:
        return list(dict.fromkeys(stretch.unit for stretch in self if stretch.kind != "untraced"))

    @property
    def ledger(self) -> Ledger:
        ledger = Ledger()
        for stretch in self.of("training", "evaluation"):
            ledger.record_step(stretch.noise_multiplier, stretch.sampling_rate, stretch.steps)
        return ledger

    def total(self, delta: float) -> Total:
        """The composition of all the stretches, or why there is none."""
        if untraced := [stretch.epsilon for stretch in self.of("untraced")]:
            if None in untraced:
                return Total(None, "the starting model's privacy record cannot be read")
            figure = rounded_up(sum(filter(None, untraced)))
            return Total(None, f"earlier training with ε = {figure} left no record of its steps or its δ")
        if len(self.units) > 1:
            parts = {unit: History(s for s in self if s.unit == unit).total(delta).epsilon for unit in self.units}
            figures = "; ".join(f"ε = {rounded_up(epsilon or 0)} for '{unit}'" for unit, epsilon in parts.items())
            return Total(None, f"its runs protected different units ({figures})")
        return Total(accounting.bound(self.ledger.entries, delta).epsilon)

    def to_json(self) -> list[dict[str, object]]:
        return [dataclasses.asdict(stretch) for stretch in self]

    @classmethod
    def from_json(cls, data: object) -> "History":
        """Raises ValueError or TypeError unless `data` is what `to_json` returns."""
        if not isinstance(data, list | tuple):
            raise TypeError("its stretches are not a list")
        if any(set(item) != {field.name for field in dataclasses.fields(Stretch)} for item in data):
            raise ValueError("a stretch lacks a key, or has an unknown one")
        return cls(Stretch(**item) for item in data)
