"""The one record of what has been spent. Every ε, total and cap is computed from it."""

import dataclasses
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from ..notices import rounded_up
from . import accounting

Kind = Literal[
    "training",  # the steps of one plan, or one noised count of the training data's labels
    "evaluation",  # one private evaluation on held-out data
    "training evaluation",  # one private evaluation on training rows
    "untraced",  # training of which no steps are known: only its `epsilon`, or not even that
    "change",  # the weights changed outside a private run. It costs nothing if the change saw no private data
]


def new_id() -> str:
    """A random id for a charge or a run. It never comes from a seed: two runs with one seed are still two runs."""
    return os.urandom(8).hex()


@dataclass(frozen=True)
class Charge:
    """`steps` Gaussian releases with one σ and one q. A charge only grows, and keeps its `id` as it does."""

    id: str
    kind: Kind
    unit: str = ""  # what is protected, in words
    noise_multiplier: float = 0.0
    sampling_rate: float = 1.0
    steps: int = 1
    delta: float | None = None  # the δ that its run chose
    insecure_seed: bool = False
    log_raw_train_metrics: bool = False
    epsilon: float | None = None  # all that is known of "untraced" training
    records_are_independent: bool = False
    is_label_count: bool = False  # a noised count of the training data's labels, and no step
    threshold_delta: float = 0.0  # the chance that the count showed a label which one unit alone has

    def __post_init__(self) -> None:
        is_release = 0 <= self.noise_multiplier < math.inf and 0 < self.sampling_rate <= 1 and self.steps > 0
        is_known = self.kind in get_args(Kind) and 0 <= self.threshold_delta < 1 and (self.epsilon or 0) >= 0
        if not (is_release and is_known and (type(self.id), type(self.unit), type(self.steps)) == (str, str, int)):
            raise ValueError("it has an impossible charge")


class Total(NamedTuple):
    """The ε of some charges, or why none can be stated."""

    epsilon: float | None
    why_none: str | None = None


class Ledger:
    """Everything that some weights have cost. The charges in `own_ids` are those of the run `run_id`."""

    def __init__(self, charges: Iterable[Charge] = (), own_ids: Iterable[str] = (), run_id: str = "") -> None:
        self.by_id: dict[str, Charge] = {}
        self.own_ids = set(own_ids)
        self.run_id = run_id
        self.add(charges)

    def add(self, charges: Iterable[Charge]) -> None:
        """Merge charges in by id. Of two with one id the longer includes the shorter, so shared steps count once.

        The mark `log_raw_train_metrics` is kept if either has it.
        """
        for charge in list(charges):
            known = self.by_id.setdefault(charge.id, charge)
            if known != charge:
                is_raw = known.log_raw_train_metrics or charge.log_raw_train_metrics
                longer = charge if charge.steps > known.steps else known
                self.by_id[charge.id] = dataclasses.replace(longer, log_raw_train_metrics=is_raw)

    def spend(self, charge: Charge) -> None:
        """Count a release of this run's own. If the charge is known, it grows by these steps."""
        before = self.by_id[charge.id].steps if charge.id in self.by_id else 0
        self.add([dataclasses.replace(charge, steps=before + charge.steps)])
        self.own_ids.add(charge.id)

    def take_over(self, other: "Ledger") -> None:
        """Merge in another ledger of the same run. Its own charges become this one's own."""
        self.add(other)
        self.own_ids |= other.own_ids

    def __iter__(self) -> Iterator[Charge]:
        return iter(self.by_id.values())

    def __len__(self) -> int:
        return len(self.by_id)

    def __or__(self, other: Iterable[Charge]) -> "Ledger":
        return Ledger([*self, *other], self.own_ids, self.run_id)

    def includes(self, other: Iterable[Charge]) -> bool:
        """Whether adding `other` would change nothing: every step of it is counted here already."""
        return (self | other).by_id == self.by_id

    def of(self, *kinds: Kind) -> "Ledger":
        return Ledger(charge for charge in self if charge.kind in kinds)

    def own(self, *kinds: Kind) -> "Ledger":
        """This run's charges of those kinds, without those inherited from other runs."""
        return Ledger(charge for charge in self.of(*kinds) if charge.id in self.own_ids)

    @property
    def of_training_data(self) -> "Ledger":
        """The charges that the total ε covers. Evaluations on held-out data have a budget of their own."""
        return self.of("training", "training evaluation", "untraced")

    @property
    def steps_taken(self) -> int:
        """How many noised training steps this run has taken."""
        return sum(charge.steps for charge in self.own("training"))

    @property
    def entries(self) -> list[accounting.Steps]:
        """The Gaussian releases for the accountant: (σ, q, steps) in order, with neighbours of one σ and q merged."""
        entries: list[accounting.Steps] = []
        for charge in self.of("training", "evaluation", "training evaluation"):
            terms = (charge.noise_multiplier, charge.sampling_rate)
            earlier = entries.pop()[2] if entries and entries[-1][:2] == terms else 0
            entries.append((*terms, earlier + charge.steps))
        return entries

    @property
    def units(self) -> list[str]:
        """The distinct privacy units of the releases. Charges for different units do not compose."""
        return list(dict.fromkeys(charge.unit for charge in self if charge.kind not in ("untraced", "change")))

    @property
    def threshold_delta(self) -> float:
        """The part of any δ that is already spent, and that the accountant may not use."""
        return sum(charge.threshold_delta for charge in self)

    def total(self, delta: float) -> Total:
        """The ε at `delta` of all the charges together, or why there is none."""
        if untraced := [charge.epsilon for charge in self.of("untraced")]:
            if None in untraced:
                return Total(None, "its privacy record cannot be read, or its weights were changed outside the noise")
            figure = rounded_up(sum(filter(None, untraced)))
            return Total(None, f"earlier training with ε = {figure} left no record of its steps or its δ")
        if len(self.units) > 1:
            parts = {unit: Ledger(c for c in self if c.unit == unit).total(delta).epsilon for unit in self.units}
            shown = {unit: "unknown" if epsilon is None else rounded_up(epsilon) for unit, epsilon in parts.items()}
            figures = "; ".join(f"ε = {epsilon} for '{unit}'" for unit, epsilon in shown.items())
            return Total(None, f"its runs protected different units ({figures})")
        if self.threshold_delta >= delta:
            return Total(None, f"finding its labels took δ = {rounded_up(self.threshold_delta)}, so δ must be larger")
        return Total(accounting.bound(self.entries, delta - self.threshold_delta).epsilon)

    def to_json(self) -> list[dict[str, Any]]:
        return [dict(vars(charge)) for charge in self]

    @classmethod
    def from_json(cls, data: Any) -> "Ledger":
        """The ledger that `to_json` wrote, now or in format 2. Other data raises ValueError or TypeError."""
        added_since_format_2 = {"records_are_independent": False, "is_label_count": False, "threshold_delta": 0.0}
        if any(len(added_since_format_2 | item) != len(dataclasses.fields(Charge)) for item in data):
            raise ValueError("a charge lacks a key, or has an unknown one")
        return cls(Charge(**item) for item in data)
