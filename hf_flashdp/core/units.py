"""Which rows of a dataset are protected together."""

import contextlib
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..notices import suggestion
from .identity import UnknownUnitError, unit_key
from .randomness import forked_generators
from .sampling import RandomBytes, at_most


class Indexed(Protocol):
    """A dataset with a size and random access."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Units:
    """The privacy units of a dataset: all the rows that share a value of `column`, or without one, each row.

    `count` is N. `limit` is the most rows that a unit contributes each time that it is read.
    """

    def __init__(self, dataset: Indexed, column: str | None, limit: int | None) -> None:
        self.count = len(dataset)
        self.column = column
        self._limit = limit or 1
        self._rows: NDArray[np.int64] | None = None  # row indices, unit after unit. `_starts` has each unit's offset
        self._keys: NDArray[np.int64] | None = None  # the hash of each row's id
        if column is not None and self.count:
            with forked_generators(bytes(32)):  # a dataset that augments must not move the generators that get saved
                self._keys = _keys(dataset, column)
            _, firsts, unit_of = np.unique(self._keys, return_index=True, return_inverse=True)
            unit_of = np.argsort(np.argsort(firsts))[unit_of]  # numbered in the order of appearance
            self.count = len(firsts)
            self._rows = np.argsort(unit_of, kind="stable")
            self._starts = np.concatenate([[0], np.cumsum(np.bincount(unit_of))])

    def rows(self, unit: int, random_bytes: RandomBytes) -> list[int]:
        """The unit's rows, or a fresh random choice of them if it has more than the limit."""
        if self._rows is None:
            return [unit]
        return at_most(self._rows[self._starts[unit] : self._starts[unit + 1]], self._limit, random_bytes).tolist()

    def share_of(self, dataset: Indexed) -> float:
        """The share of the rows of `dataset` that have the id of one of these units. Zero if they have no ids."""
        if self._keys is None or self.column is None:
            return 0.0
        with forked_generators(bytes(32)), contextlib.suppress(ValueError, TypeError, IndexError):
            return float(np.isin(_keys(dataset, self.column), self._keys).mean())
        return 0.0

    def without_id(self, row: object, index: int) -> object:
        """`row` without its id column, which the collator must not see.

        Raises ValueError if the id is no longer the one that was at `index` when the rows were grouped.
        """
        if self._keys is None or self.column is None or not isinstance(row, Mapping) or self.column not in row:
            return row
        if _key(row[self.column], index, self.column) != self._keys[index]:
            raise ValueError(
                "Cannot train privately: the dataset's rows changed order after they were grouped into privacy units. "
                "Do not shuffle or edit it during train(): every draw is random anyway."
            )
        return {key: value for key, value in row.items() if key != self.column}


def unit_name(dataset: object, column: str | None) -> str:
    """What a unit is, in words, for the ledger and the report. A prepared corpus brings its own description."""
    if column:
        return getattr(dataset, "unit_description", f"all the records that share a value of '{column}'")
    return getattr(dataset, "record_description", "one record: one row of the training dataset")


def _keys(dataset: Indexed, column: str) -> NDArray[np.int64]:
    """The hash of each row's id in `column`."""
    names = getattr(dataset, "column_names", None)
    if not (names or isinstance(dataset[0], Mapping)):
        raise ValueError("privacy_unit_column needs rows that are dicts. Give each row's fields names.")
    if column not in (names or dataset[0]):
        hint = suggestion(column, map(str, names or dataset[0]))
        raise ValueError(f"privacy_unit_column='{column}' is not in the dataset.{hint} Add it, or name another column.")
    if hasattr(dataset, "with_format"):  # a format would round large ids to float32
        dataset = dataset.with_format(None)
    values = dataset[column] if names else (dataset[index].get(column) for index in range(len(dataset)))
    if isinstance(values, np.memmap):  # a prepared corpus holds the keys themselves
        return np.array(values, np.int64)
    return np.fromiter((_key(value, index, column) for index, value in enumerate(values)), np.int64)


def _key(value: object, index: int, column: str) -> int:
    try:
        return int.from_bytes(unit_key(value), signed=True)
    except UnknownUnitError as error:
        raise ValueError(
            f"Row {index} {error} in '{column}', so nobody knows whose it is. Give it a privacy unit, or remove it."
        ) from None
