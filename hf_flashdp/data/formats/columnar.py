"""Parquet and Arrow, a batch at a time."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from ..rows import MAX_RECORD_CHARACTERS, Reading, Row, plain_name, too_long
from ..unpacking import File

if TYPE_CHECKING:
    from pyarrow import Array, RecordBatch

_BATCH_BYTES = 2**26
_MAX_ROW_BYTES = 4 * MAX_RECORD_CHARACTERS + 2**16


def parquet_rows(file: File, reading: Reading) -> Iterator[Row]:
    from pyarrow import parquet

    with _readable(file, "Parquet", reading), file.seekable() as stream:
        table = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        names = table.schema_arrow.names
        used = _used(file, names, reading)

        def batches() -> Iterator["RecordBatch"]:
            for index in range(table.num_row_groups):
                group = table.metadata.row_group(index)
                chunks = map(group.column, range(group.num_columns))
                size = sum(each.total_uncompressed_size for each in chunks if each.path_in_schema.split(".")[0] in used)
                if size > max(group.num_rows, 1) * _MAX_ROW_BYTES:
                    raise too_long(f"A row of {file.label}, in row group {index + 1},")
                # One value can fill the group's dictionary, and be repeated in every row.
                count = min(max(_BATCH_BYTES // max(size, 1), 4), 256)
                yield from table.iter_batches(count, [index], used, use_threads=False)

        yield from _rows(file, batches(), names, reading)


def arrow_rows(file: File, reading: Reading) -> Iterator[Row]:
    from pyarrow import ipc

    with _readable(file, "Arrow", reading), file.seekable() as stream:
        is_indexed = stream.read(6) == b"ARROW1"
        stream.seek(0)
        table = ipc.open_file(stream) if is_indexed else ipc.open_stream(stream)
        used = _used(file, table.schema.names, reading)
        batches = map(table.get_batch, range(table.num_record_batches)) if is_indexed else table
        yield from _rows(file, (batch.select(used) for batch in batches), table.schema.names, reading)


@contextlib.contextmanager
def _readable(file: File, kind: str, reading: Reading) -> Iterator[None]:
    import pyarrow

    reading.note("format", kind)
    try:
        yield
    except MemoryError:
        raise ValueError(f"{file.label} has a batch of rows too large for memory. Write it in smaller ones.") from None
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(
            f"{file.label} is not a readable {kind} file{reading.quoted(error)}. Export it again."
        ) from None


def _used(file: File, names: list[str], reading: Reading) -> list[str]:
    if not reading.is_header(names):
        raise reading.no_header(file.label, names)
    used = [name for name in names if plain_name(name) in reading.used]
    if len(set(used)) < len(used):
        raise ValueError(f"{file.label} has two columns of the same name, among {used}. Rename one.")
    return used


def _rows(file: File, batches: Iterable["RecordBatch"], names: list[str], reading: Reading) -> Iterator[Row]:
    """Each blank row is left out, alone or with its whole batch: no row may decide whether another is read."""
    import numpy
    import pyarrow

    number, unread = 0, dict.fromkeys(names)
    for batch in batches:
        if all(map(_is_empty, batch.columns)):
            number += len(batch)
            reading.counts["rows left out: blank"] += len(batch)
            continue
        # As Python's floats, these would hide that a long id has been rounded.
        narrow = [each.name for each in batch.schema if each.type == pyarrow.float32()]
        step = 256 if batch.nbytes * 256 <= _BATCH_BYTES else 1
        for start in range(0, len(batch), step):
            part = batch.slice(start, step)
            if step == 1 and sum(_size(column) for column in part.columns) > _MAX_ROW_BYTES:
                raise too_long(f"{file.label}, row {number + 1},")
            for values in part.to_pylist():
                number += 1
                if all(value in (None, "") for value in values.values()):
                    reading.counts["rows left out: blank"] += 1
                    continue
                values |= {name: numpy.float32(values[name]) for name in narrow if values[name] is not None}
                yield Row(f"{file.label}, row {number},", unread | as_written(values))


def _is_empty(column: "Array") -> bool:
    from pyarrow import compute, types

    is_text = types.is_string(column.type) or types.is_large_string(column.type)
    return column.null_count == len(column) or (is_text and not compute.max(compute.binary_length(column)).as_py())


def _size(column: "Array") -> int:
    return (column.dictionary_decode() if hasattr(column, "dictionary_decode") else column).nbytes


def as_written(values: dict[str, object]) -> dict[str, object]:
    """A row without the traces of its storage.

    A column of objects gives each the keys of all the others, as nulls. They would be other people's keys. Impala and
    Hive store text as bytes. Bytes that are not UTF-8 stay bytes, which may be an id.
    """

    def cleaned(value: object) -> object:
        if isinstance(value, dict):
            return {key: cleaned(each) for key, each in value.items() if each is not None}
        if isinstance(value, bytes):
            with contextlib.suppress(UnicodeDecodeError):
                return value.decode()
        return [cleaned(each) for each in value] if isinstance(value, list) else value

    return {name: cleaned(value) for name, value in values.items()}
