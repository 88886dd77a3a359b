"""The user's table, read from files or from memory, with each cell as text."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ..core.identity import UnknownUnitError, unit_key
from ..core.units import Units
from ..data.cells import is_blank, text_in
from ..data.options import DataOptions
from ..data.rows import Reading, Row, find_column, plain_name
from ..data.sources import Source
from ..notices import say_of_data
from .options import Request

_FLAGS = "--columns, --text_column, --label_column or --privacy_unit_column"


@dataclass(frozen=True)
class InMemory(Source):
    """A DataFrame or a `Dataset`. `file` is what messages call it."""

    table: Any = field(default=None, repr=False)

    @classmethod
    def of(cls, key: str, value: object) -> "InMemory | None":
        """None if the value of that key is a file's name, or unset."""
        if isinstance(value, str | None):
            return None
        if not (hasattr(value, "notna") or hasattr(value, "features")) or not hasattr(value, "shape"):
            raise ValueError(f"{key} is a {type(value).__name__}. Give a file, a pandas DataFrame or a Dataset.")
        return cls(key, table=value)

    def is_listed(self) -> bool:
        return False

    def rows(self, reading: Reading) -> Iterator[Row]:
        reading.note("format", "memory")
        if not hasattr(self.table, "notna"):
            rows = self.table.with_format(None)
        else:
            rows = self.table.astype(object).where(self.table.notna(), None).rename(columns=str).to_dict("records")
        return (Row(f"{self.name}, row {number},", values) for number, values in enumerate(rows, 1))


@dataclass(frozen=True, repr=False)
class Table:
    """Private rows, column by column. A missing value is blank."""

    texts: list[str]
    columns: dict[str, list[str]]
    units: list[int]
    header: list[str] = field(default_factory=list)  # all the file's columns, if it declares them
    types: dict[str, str] = field(default_factory=dict)  # of storage, likewise
    digests: list[int] = field(default_factory=list)  # of each row, with any other columns that the file's reader gives

    @classmethod
    def read(
        cls,
        source: Source,
        data: DataOptions,
        request: Request,
        limit: int | None,
        unit_column: str | None = None,
    ) -> "Table":
        """A wholly blank row is left out. Without `columns`, so is a row that has no text."""
        names, text_column = request.names, request.text_column
        wanted = [*filter(None, [text_column]), *names]
        named = [*wanted, *filter(None, [unit_column])]
        reading = Reading(data, [tuple(wanted)], named, named=named, flags=_FLAGS)
        header: dict[str, None] = {}
        seen: set[str] = set()
        digests: list[int] = []

        def records() -> Iterator[tuple[list[str], int]]:
            for number, row in enumerate(source.rows(reading)):
                found = {name: column for name in named if (column := find_column(row, name))}
                seen.update(found)
                header.update(dict.fromkeys(() if header else row.values))
                cells = [text_in(row, found[name]).strip() if name in found else "" for name in wanted]
                if cells[0] or (request.has_columns and not all(map(is_blank, row.values.values()))):
                    digests.append(hash(tuple(map(str, row.values.values()))))
                    yield cells, _unit(row, unit_column, reading) if unit_column else number

        rows = list(itertools.islice(records(), limit))
        for name in wanted if header else ():
            if name not in seen:
                raise reading.no_column(source.name, name, ())
        if not rows:
            raise ValueError(f"{source.name} is empty once blank rows are left out. Check the file and the columns.")
        say_of_data(source.name, sorted(reading.notices))
        columns = {name: [cells[index] for cells, _ in rows] for index, name in enumerate(wanted)}
        texts = columns.pop(text_column) if text_column else [""] * len(rows)
        is_declared = "JSON" not in reading.facts["format"]  # the keys of a JSON row, and their order, are data
        types = _stored_types(source, reading.facts["format"])
        types = {name: types[plain_name(name)] for name in names if plain_name(name) in types}
        units = [unit for _, unit in rows]
        return cls(texts, columns, units, list(filter(None, header)) * is_declared, types, digests)

    def voters(self, unit_column: str | None) -> Units:
        """The privacy units, each of which gives one row at random."""
        return Units([{unit_column: unit} for unit in self.units], unit_column, limit=1)

    def row(self, index: int) -> dict[str, str]:
        return {name: cells[index] for name, cells in self.columns.items()}


def may_have(source: Source, data: DataOptions, name: str, beside: list[str]) -> bool:
    """Whether the header has this column. JSON has no header, and none of its rows may decide that."""
    reading = Reading(data, [tuple(beside)], [name], named=beside, flags=_FLAGS)
    first = next(source.rows(reading), None)
    return first is None or "JSON" in reading.facts["format"] or find_column(first, name) is not None


def _unit(row: Row, name: str, reading: Reading) -> int:
    if (column := find_column(row, name)) is None:
        raise reading.no_column(row.where, name, row.values)
    try:
        return int.from_bytes(unit_key("" if row.values[column] is None else row.values[column]), signed=True)
    except UnknownUnitError as error:
        raise ValueError(f"{row.where} {error} for '{name}'. Give it the id of its unit.") from None


def _stored_types(source: Source, format: str) -> dict[str, str]:
    """By the columns' plain names. Of a schema only the types are public: its categories and statistics are data."""
    schema = []
    with contextlib.suppress(OSError, ValueError, pa.ArrowException):  # as for a file in an archive
        if isinstance(source, InMemory) and not hasattr(source.table, "notna"):
            schema = source.table.features.arrow_schema
        elif isinstance(source, InMemory):
            schema = pa.Schema.from_pandas(source.table.iloc[:0], preserve_index=False)
        elif format == "Parquet":
            schema = parquet.read_schema(source.paths()[0])
    types = {each.name: each.type.value_type if pa.types.is_dictionary(each.type) else each.type for each in schema}
    return {plain_name(name): "string" if "string" in str(kind) else str(kind) for name, kind in types.items()}
