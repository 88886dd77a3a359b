"""Writing rows in the format that a file's name asks for."""

import csv
import itertools
import json
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..notices import say

Rows = Iterable[Mapping[str, object]]
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def writer_for(name: Path, schema: Any = None) -> Callable[[Path, Rows], None]:
    """JSON Lines, unless the name says CSV, TSV or Parquet. An Arrow `schema` sets the types in Parquet."""
    writers: dict[str, Callable[[Path, Rows], None]] = {
        ".csv": partial(_delimited, separator=","),
        ".tsv": partial(_delimited, separator="\t"),
        **dict.fromkeys((".parquet", ".parq", ".pq"), partial(_parquet, schema=schema)),
    }
    if name.suffix.lower() not in (*writers, "", ".json", ".jsonl", ".ndjson"):
        say(f"{name} is written as plain JSON Lines. For another format, end its name in .csv, .tsv or .parquet.")
    return writers.get(name.suffix.lower(), _json_lines)


def as_line(row: Mapping[str, object]) -> str:
    """In ASCII, so that it survives any terminal, and no reader takes a character of the text for a line's end."""
    return json.dumps(row, default=str) + "\n"


def _json_lines(path: Path, rows: Rows) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(map(as_line, rows))


def _delimited(path: Path, rows: Rows, separator: str) -> None:
    # Excel needs the byte-order mark to see UTF-8. All is quoted, since in some countries it splits at semicolons.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
        for index, row in enumerate(map(_flat, rows)):
            if index == 0:
                writer.writerow(map(_as_text, row))
            writer.writerow(map(_as_text, row.values()))


def _as_text(value: object) -> object:
    """A spreadsheet would run a text that begins like a formula. It takes one that begins with ' for text."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def _parquet(path: Path, rows: Rows, schema: Any) -> None:
    from pyarrow import Table, parquet

    remaining = map(_flat, rows)
    groups = iter(lambda: list(itertools.islice(remaining, 10_000)), [])
    first = Table.from_pylist(next(groups, []), schema)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(Table.from_pylist(group, first.schema))


def _flat(row: Mapping[str, object]) -> dict[str, object]:
    """A chat goes into its cell as JSON."""
    return {
        name: json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else value
        for name, value in row.items()
    }
