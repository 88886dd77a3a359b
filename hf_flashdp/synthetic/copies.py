"""Copies of training rows, among samples or validation rows. This reads raw data, so no ε covers the answers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..notices import say
from ..trainer.overlap import FEW_SHARED, Overlap, Shared
from .quality import words_of
from .table import Table

RUN_WORDS = 8


def refuse_training_rows(public: Table | None, private: Table | None, are_shared_rows_public: bool) -> None:
    """The validation rows are described without noise, so training rows must not pass for them."""
    if public is None or private is None or are_shared_rows_public:
        return
    ours, theirs = (list(filter(None, table.texts)) for table in (public, private))
    shared = Overlap().between(ours, theirs, None) if ours and theirs else _shared_rows(public, private)
    if shared == Shared.MANY:
        raise ValueError(
            "The validation data shares over a tenth of its rows with the training data, and the statement gives "
            "figures of it without noise. Give other, public data, or none; or, if the shared rows are public, set "
            "eval_data_is_public."
        )
    if shared:
        say(FEW_SHARED)


def _shared_rows(public: Table, private: Table) -> Shared:
    """Whole rows show a copy best. The chosen columns also show one that was saved with other columns."""
    chosen = (Counter(zip(*table.columns.values(), strict=True)) for table in (public, private))
    whole = (Counter(table.digests) for table in (public, private))
    return Shared.MANY if _is_beyond_chance(*chosen) or _is_beyond_chance(*whole) else Shared.NONE


def _is_beyond_chance(ours: Counter[Any], theirs: Counter[Any]) -> bool:
    """Rows without a text can be equal by chance, about as often as a training row equals another."""
    found = sum(count for row, count in ours.items() if row in theirs) / ours.total()
    by_chance = sum(count for count in theirs.values() if count > 1) / max(1, theirs.total())
    error = 3 * (by_chance * (1 - by_chance) / ours.total()) ** 0.5
    return found > by_chance + error + 0.1


def count(samples: Sequence[str], originals: Iterable[str]) -> int:
    """How many samples share `RUN_WORDS` consecutive words with an original, whatever their case and punctuation."""
    drawn = {run for sample in samples for run in _runs(sample)}
    copied = {run for text in originals for run in _runs(text) if run in drawn}
    return sum(not copied.isdisjoint(_runs(sample)) for sample in samples)


def _runs(text: str) -> Iterator[tuple[str, ...]]:
    words = words_of(text)
    return (tuple(words[start : start + RUN_WORDS]) for start in range(len(words) - RUN_WORDS + 1))
