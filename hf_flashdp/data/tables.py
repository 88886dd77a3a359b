"""Reading local files as rows, in bounded memory. Values stay text: `NA`, `null` and `007` are not interpreted."""

import contextlib
import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from .decoding import open_text

MAX_RECORD_CHARACTERS = 10_000_000
_HEADER_SEARCH_LINES = 50
_FORMATS = {
    "text": (".txt", ".text", ".raw", ".md", ".tokens"),
    "CSV": (".csv", ".tsv", ".tab"),
    "JSON": (".json", ".jsonl", ".ndjson"),
    "Parquet": (".parquet", ".pq"),
}
Row = tuple[str, Mapping[str, Any]]  # where it is, and its values


@dataclass
class Table:
    name: str
    rows: Iterator[Row]
    facts: dict[str, str] = field(default_factory=dict)


def plain_name(name: Any) -> str:
    """Column names are compared without case, and with spaces, hyphens and underscores alike."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


def existing_file(name: str) -> Path:
    path = Path(name).expanduser()
    if not path.is_file():
        raise ValueError(f"{name} {'is a folder, not a file' if path.is_dir() else 'does not exist'}. Check the path.")
    return path


@contextlib.contextmanager
def open_table(path: Path, wanted: Sequence[str], encoding: str | None = None) -> Iterator[Table]:
    """`wanted` are column names by which a CSV file's header can be told from a title above it."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = next((kind for kind, suffixes in _FORMATS.items() if suffix in suffixes), None)
    if kind is None:
        known = " ".join(itertools.chain(*_FORMATS.values()))
        raise ValueError(f"The format of {path} is not known from its name. Give it one of these endings: {known}.")
    if kind == "Parquet":
        yield Table(str(path), _parquet_rows(path), {"format": kind})
        return
    with open_text(path, encoding) as (file, encoding):
        facts = {"format": kind, "encoding": {"cp1252": "Windows-1252 (cp1252)"}.get(encoding, encoding)}
        if kind == "text":
            rows = ((f"line {n}", {"text": line.removesuffix("\n")}) for n, line in enumerate(_lines(file, path), 1))
            yield Table(str(path), rows, facts)
        elif kind == "CSV":
            yield Table(str(path), _csv_rows(_lines(file, path), path, wanted, facts), facts)
        else:
            yield Table(str(path), _json_rows(file, path), facts)


def too_long(where: str) -> ValueError:
    return ValueError(
        f"{where} is longer than {MAX_RECORD_CHARACTERS:,} characters, the limit for one record. Split it."
    )


def _lines(file: IO[str], path: Path) -> Iterator[str]:
    for number in itertools.count(1):
        line = file.readline(MAX_RECORD_CHARACTERS + 2)
        if len(line) > MAX_RECORD_CHARACTERS + 1:
            raise too_long(f"{path}, line {number},")
        if not line:
            return
        yield line.removeprefix("\ufeff")  # files joined end to end keep their marks


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow import parquet

    try:
        batches = parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False).iter_batches(batch_size=256)
        rows = itertools.chain.from_iterable(batch.to_pylist() for batch in batches)
        yield from ((f"row {number}", row) for number, row in enumerate(rows, 1))
    except pyarrow.ArrowException as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from None


def _csv_rows(lines: Iterator[str], path: Path, wanted: Sequence[str], facts: dict[str, str]) -> Iterator[Row]:
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    sample = list(itertools.islice(lines, _HEADER_SEARCH_LINES))
    if not "".join(sample).strip():
        return
    start, delimiter, header = _find_header(sample, {plain_name(name) for name in wanted})
    facts |= {"delimiter": repr(delimiter), "header": f"line {start + 1}"}
    below = (row for row in _loosely(sample[start + 1 :], delimiter) if len(row) >= len(header))
    spaced = len(header) > 1 and all(row[1].startswith(" ") for row in (header, *below))  # "a, b" throughout
    names = [name for name in header if name.strip()]
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has two columns of the same name, in {header}. Rename one.")
    body = itertools.chain(sample[start + 1 :], lines)
    reader, line = csv.reader(body, delimiter=delimiter, strict=True, skipinitialspace=spaced), start + 2
    least = 1 + max((index for index, name in enumerate(header) if name.strip()), default=0)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                if len(cells) < least or any(cell.strip() for cell in cells[len(header) :]):
                    raise ValueError(
                        f"{path}, line {line}, has {len(cells)} fields where the header has {len(header)}. "
                        f"Put quotes around text that contains {delimiter!r} or a line break."
                    )
                yield f"line {line}", dict(zip(header, cells, strict=False))
            line = start + 2 + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_long(f"{path}, line {line},") from None
        raise ValueError(f"{path}, line {line}, is not valid CSV ({error}). Check its quotes.") from None


def _find_header(sample: list[str], wanted: set[str]) -> tuple[int, str, list[str]]:
    """The line with a wanted name, split by the delimiter that gives the most columns and fits the lines below."""
    candidates = []
    for delimiter in ",;\t":
        widths: list[int] = []
        for index, line in enumerate(sample):
            cells = next(iter(_loosely([line], delimiter)), [])
            filled = [plain_name(cell.strip().strip('"')) for cell in cells if cell.strip()]
            # A title can hold the delimiter, but two lines as wide as this one mean that the table has begun.
            if filled and sum(width >= max(2, len(filled)) for width in widths) < 2:
                fits = all(len(row) <= len(cells) for row in _loosely(sample[index + 1 :], delimiter))
                cells = [re.sub(r'^( +)"(.*)"$', r"\1\2", cell) for cell in cells]
                candidates.append(((bool(wanted & set(filled)), len(filled), fits, -index), index, delimiter, cells))
            widths.append(len(filled))
    return max(candidates, key=lambda candidate: candidate[0], default=((), 0, ",", [""]))[1:]


def _loosely(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter))
    except csv.Error:
        return []


def _json_rows(file: IO[str], path: Path) -> Iterator[Row]:
    """The objects of a JSON array, or of JSON Lines."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
    text, position, line = "", 0, 1

    def read_more() -> bool:
        nonlocal text, position
        if len(text) - position > 6 * MAX_RECORD_CHARACTERS:  # an escaped character takes six
            raise too_long(f"{path}, line {line},")
        more = file.read(max(2**16, len(text) - position))
        text, position = text[position:] + more, 0
        return bool(more)

    def advance(to: int) -> None:
        nonlocal position, line
        line, position = line + text.count("\n", position, to), to

    def peek() -> str:
        while not (match := _NOT_SPACE.search(text, position)):
            advance(len(text))
            if not read_more():
                return ""
        advance(match.start())
        return match[0]

    def invalid(problem: str) -> ValueError:
        return ValueError(f"{path}, line {line}, is not valid JSON ({problem}). Mend or remove that record.")

    if in_array := peek() == "[":
        position += 1
    while (next_character := peek()) != ("]" if in_array else ""):
        if next_character != "{":
            raise invalid('a record must be an object, such as {"text": "..."}' if next_character else "it ends early")
        try:
            row, end = decoder.raw_decode(text, position)
        except RecursionError:
            raise invalid("it is nested too deeply") from None
        except json.JSONDecodeError as error:
            if (error.msg.startswith("Unterminated") or len(text) - error.pos < 16) and read_more():
                continue
            raise invalid(error.msg) from None
        yield f"line {line}", row
        advance(end)
        if in_array and peek() == ",":
            position += 1
    position += 1
    if in_array and peek():
        raise invalid("there is more after the array")


_NOT_SPACE = re.compile(r"[^\s\ufeff]")
