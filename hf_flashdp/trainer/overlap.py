"""Evaluation data is released without noise, so a copy of training rows must not pass for it.

This catches a mistake. The premise is still that evaluation data is public.
"""

import array
import contextlib
import enum
import hashlib
import itertools
import numbers
import random
from collections.abc import Callable, Iterator, Mapping, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.randomness import forked_generators
from ..core.units import Indexed

if TYPE_CHECKING:
    import datasets

View = Callable[[Indexed], Iterator[object]]
_MOST_DIGESTS = 2**22  # of a larger evaluation set, a share of the digests is kept: the same share of both sets
FEW_SHARED = "some evaluation rows are also training rows. They are taken to be public: ε does not cover them."
_CHUNK = 1024
_TOKENS = ("input_ids", "prompt_ids")


@runtime_checkable
class Cached(Protocol):
    """Records in the command's cache. They stay the same as long as their folder exists."""

    folder: Path

    def stored_input_ids(self) -> Iterator[NDArray[np.uint32]]: ...


class Shared(enum.IntEnum):
    """How many rows two sets have in common. MANY is over a tenth of either."""

    NONE, FEW, MANY = range(3)


class Overlap:
    """Remembers the pairs of sets that it has compared, so that the training data is read once for each.

    For cached records it is remembered in their folder too, so that a later start does not read them at all.
    """

    def __init__(self) -> None:
        self._known: dict[object, Shared] = {}

    def between(self, evaluation: Indexed, training: Indexed, unit_column: str | None) -> Shared:
        """Return how many rows the two sets share.

        Rows are compared both before and after a transform, which may be random, or may be what makes two sets alike.
        """
        tables = _table(evaluation), _table(training)
        has_transform = any(getattr(table, "format", {}).get("type") == "custom" for table in tables)
        views = [_presented] if None in tables else [_stored, _presented] if has_transform else [_stored]
        with forked_generators(bytes(32)):
            return max(self._compare(evaluation, training, unit_column, view) for view in views)

    def _compare(self, evaluation: Indexed, training: Indexed, unit_column: str | None, rows: View) -> Shared:
        fields = _fields(next(rows(evaluation), None), next(rows(training), None), unit_column)
        stride = 1 + (len(evaluation) // _MOST_DIGESTS if isinstance(evaluation, Sized) else 0)
        held_out = np.concatenate([np.empty(0, np.uint64), *_digests(rows(evaluation), fields, stride)])
        key = hashlib.sha256(repr((fields, stride)).encode() + held_out.tobytes()).hexdigest()
        if not len(held_out):
            return Shared.NONE
        if (pair := (key, id(training), len(training), rows)) not in self._known:
            if isinstance(training, Cached) and fields == ["input_ids"]:
                self._known[pair] = _shared_with_cache(held_out, training, stride, key)
            else:
                self._known[pair] = _shared(held_out, _digests(rows(training), fields, stride))
        return self._known[pair]


def _shared(held_out: NDArray[np.uint64], training: Iterator[NDArray[np.uint64]]) -> Shared:
    """Return how many rows two sets share, from their digests."""
    distinct, repeats = np.unique(held_out, return_counts=True)
    is_shared = np.zeros(len(distinct), bool)
    shared = 0
    seen = 0
    for digests in training:
        places = np.searchsorted(distinct, digests).clip(max=len(distinct) - 1)
        found = distinct[places] == digests
        is_shared[places[found]] = True
        shared = shared + found.sum()
        seen = seen + len(digests)
    return Shared.MANY if 10 * shared > seen or 10 * repeats[is_shared].sum() > len(held_out) else Shared(bool(shared))


def _shared_with_cache(held_out: NDArray[np.uint64], training: Cached, stride: int, key: str) -> Shared:
    """Compare with cached records, and remember the answer as the name of an empty file.

    The answer depends on the records, so it is kept only beside them.
    """
    marks = {answer: training.folder / f"compared-{key}-{answer.name}" for answer in Shared}
    for answer, mark in marks.items():
        if mark.exists():
            return answer
    shared = _shared(held_out, _digests(training.stored_input_ids(), None, stride))
    with contextlib.suppress(OSError):  # the cache may be read-only
        marks[shared].touch()
    return shared


def _table(dataset: object) -> "datasets.Dataset | None":
    """The `datasets` object that holds these rows, if there is one."""
    if isinstance(dataset, torch.utils.data.Subset) and hasattr(inner := _table(dataset.dataset), "select"):
        return inner.select(list(map(int, dataset.indices)))  # type: ignore[union-attr]
    return dataset if hasattr(dataset, "with_format") and hasattr(dataset, "iter") else None


def _stored(dataset: Indexed) -> Iterator[object]:
    """Yield the rows as they are stored, before any format, decoding or transform."""
    for batch in _table(dataset).with_format("arrow").iter(64):  # type: ignore[union-attr]
        yield from batch.to_pylist()


def _presented(dataset: Indexed) -> Iterator[object]:
    if isinstance(dataset, list | tuple | torch.utils.data.IterableDataset) or not hasattr(dataset, "__getitem__"):
        yield from dataset  # type: ignore[misc]
        return
    for index in range(len(dataset)):
        random.seed(0), np.random.seed(0), torch.default_generator.manual_seed(0)  # one row, one augmentation
        yield dataset[index]


def _fields(one: object, other: object, unit_column: str | None) -> list[str] | None:
    """Choose the fields to compare rows by: the tokens if there are any, and no label, index or id that may differ."""
    if not (isinstance(one, Mapping) and isinstance(other, Mapping)):
        return None
    common = sorted(key for key in one if key in other and key != unit_column)
    if tokens := [key for key in common if key in _TOKENS]:
        others = (key for key in common if key.endswith(("_values", "_features", "chosen_ids", "rejected_ids")))
        is_target = "labels" in common and any(_is_target(row) for row in (one, other))
        return [*tokens, *others, *(["labels"] if is_target else [])]
    named = [key for key in common if key.lower() not in ("id", "idx", "index", "split")]
    return [key for key in named if not isinstance(_plain(one[key]), numbers.Number)] or named


def _is_target(row: Mapping[str, object]) -> bool:
    labels = _plain(row["labels"])
    ids = _plain(row.get("input_ids"))
    return isinstance(labels, list) and isinstance(ids, list) and len(labels) != len(ids)


def _digests(rows: Iterator[object], fields: list[str] | None, stride: int) -> Iterator[NDArray[np.uint64]]:
    rows = rows if fields != [] else iter(())
    while chunk := b"".join(_digest(row, fields) for row in itertools.islice(rows, _CHUNK)):
        digests = np.frombuffer(chunk, np.uint64)
        yield digests[digests % stride == 0]


def _digest(row: object, fields: list[str] | None) -> bytes:
    if fields is not None and isinstance(row, Mapping):
        mask = _plain(row.get("attention_mask"))
        content = {key: row.get(key) for key in fields}
        if isinstance(mask, list) and 0 in mask and isinstance(ids := _plain(content.get("input_ids")), list):
            content["input_ids"] = list(itertools.compress(ids, mask))  # padding is no content
        row = list(content.values())
    return hashlib.blake2b(b"".join(_bytes(row)), digest_size=8).digest()


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


def _bytes(value: object) -> Iterator[bytes]:
    """Yield a value's bytes: the same for a list, an array and a tensor of the same numbers, whatever their type."""
    if isinstance(value, torch.Tensor):
        yield value.detach().float().cpu().numpy().tobytes()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield value.astype(np.float32).tobytes()
    elif isinstance(value, numbers.Real):
        yield array.array("f", [float(value)]).tobytes()
    elif isinstance(value, list | tuple | np.ndarray):
        try:
            yield array.array("f", value).tobytes()
        except (TypeError, ValueError):
            yield from itertools.chain.from_iterable(map(_bytes, value))
    elif isinstance(value, Mapping) or hasattr(value, "__dataclass_fields__"):
        items = value if isinstance(value, Mapping) else vars(value)
        yield from _bytes([items[key] for key in sorted(items)])
    else:  # text, or an image
        yield value.tobytes() if hasattr(value, "tobytes") else str(value).encode(errors="replace") + b"\0"
