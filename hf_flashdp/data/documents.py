"""From rows of a file or a dataset to documents: what to train on, and whose it is."""

import contextlib
import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..privacy.identity import UnknownUnitError, unit_key
from .options import DataOptions
from .tables import MAX_RECORD_CHARACTERS, Table, existing_file, open_table, plain_name, too_long

EACH_DOCUMENT = "document"  # as privacy_unit_column, where the data has no such column
Messages = list[dict[str, Any]]


class Document(NamedTuple):
    prompt: str | Messages | None  # not trained on
    content: str | Messages
    unit: bytes


@dataclass(frozen=True)
class Source:
    """A local file, or one split of a dataset."""

    file: str | None = None
    dataset: str | None = None
    config: str | None = None
    split: str = "train"

    def identity(self) -> list[Any]:
        """Changes whenever local data does."""
        root = existing_file(self.file) if self.file else Path(self.dataset or "").expanduser()
        files = [root] if self.file else sorted(path for path in root.rglob("*") if path.is_file())
        stats = [(path.resolve(), path.stat()) for path in files]
        stamps = [(str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats]
        return [self.dataset, self.config, self.split, stamps]


class MissingSplitError(ValueError):
    pass


@contextlib.contextmanager
def open_documents(
    source: Source, options: DataOptions, unit_column: str | None
) -> Iterator[tuple[Iterator[Document], dict[str, str]]]:
    """The documents that are not blank, and facts about how they are read."""
    chosen = (options.text_column, options.prompt_column, options.completion_column, options.messages_column)
    wanted = [name for name in chosen if name] or ["text", "prompt", "completion", "messages"]
    with contextlib.ExitStack() as stack:
        if source.file:
            table = stack.enter_context(open_table(existing_file(source.file), wanted, options.encoding))
        else:
            table = _dataset_table(source, options.streaming)
        first = next(table.rows, None)
        if first is None:
            raise ValueError(f"{table.name} is empty: it has no records.")
        prompt, content, is_chat = _columns(first[1], options, table.name)
        if unit_column == EACH_DOCUMENT and _find(first[1], unit_column, table.name) is None:
            unit_column = None
        table.facts["columns"] = ", ".join(_require(first[1], name, table.name) for name in (prompt, content) if name)
        table.facts["kind"] = "chat" if is_chat else "prompt and completion" if prompt else "text"
        if unit_column:
            table.facts["unit"] = _require(first[1], unit_column, table.name)

        def documents() -> Iterator[Document]:
            for number, (place, row) in enumerate(itertools.chain([first], table.rows)):
                where = f"{table.name}, {place},"
                value = _value(row, content, where, is_chat, may_be_chat=is_chat or bool(prompt))
                if not (value.strip() if isinstance(value, str) else value):
                    continue
                unit = _unit(row, unit_column, where) if unit_column else unit_key(number)
                yield Document(_value(row, prompt, where, False, True) if prompt else None, value, unit)

        yield documents(), table.facts


def _columns(row: Mapping[str, Any], options: DataOptions, where: str) -> tuple[str | None, str, bool]:
    """The prompt's column, the content's, and whether the content is a chat."""
    if options.completion_column or options.text_column:
        return options.prompt_column, options.completion_column or options.text_column or "", False
    if options.messages_column:
        return None, options.messages_column, True
    if _find(row, "text", where) is None:
        if _find(row, "prompt", where) and _find(row, "completion", where):
            return "prompt", "completion", False
        if _find(row, "messages", where):
            return None, "messages", True
    return None, "text", False


def _find(row: Mapping[str, Any], name: str, where: str) -> str | None:
    if name in row:
        return name
    alike = [key for key in row if plain_name(key) == plain_name(name)]
    if len(alike) > 1:
        raise ValueError(f"{where} has several columns that could be '{name}': {alike}. Give the exact name.")
    return alike[0] if alike else None


def _require(row: Mapping[str, Any], name: str, where: str) -> str:
    if (key := _find(row, name, where)) is None:
        raise ValueError(
            f"{where} has no column '{name}'. Check that it has a header, and name the right "
            "columns with --text_column, --prompt_column and --completion_column, or --privacy_unit_column."
        )
    return key


def _unit(row: Mapping[str, Any], column: str, where: str) -> bytes:
    try:
        return unit_key(row[_require(row, column, where)])
    except UnknownUnitError as error:
        raise ValueError(f"{where} {error} for '{column}'. Every record needs a privacy unit.") from None


def _value(row: Mapping[str, Any], column: str, where: str, is_chat: bool, may_be_chat: bool) -> str | Messages:
    value = row[_require(row, column, where)]
    if is_chat and isinstance(value, str) and value.strip():  # a chat in a CSV cell
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = [value]
    if may_be_chat and isinstance(value, list):
        if not all(isinstance(turn, dict) and {"role", "content"} <= turn.keys() for turn in value):
            raise ValueError(f"{where} has a '{column}' that is not a list of messages, each with role and content.")
        text = "".join(str(turn["content"]) for turn in value)
    elif isinstance(value, list | dict | bytes):
        raise ValueError(f"{where} has a {type(value).__name__} in '{column}', not text. Name another column.")
    else:
        text = value = "" if value is None else str(value)
    if len(text) > MAX_RECORD_CHARACTERS:
        raise too_long(where)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{where} holds half of a surrogate pair, which is no character. Mend that record.") from None
    return value


def _dataset_table(source: Source, streaming: bool) -> Table:
    import datasets

    assert source.dataset is not None
    folder = Path(source.dataset).expanduser()
    try:
        if (folder / "dataset_dict.json").is_file() or (folder / "state.json").is_file():
            splits = datasets.load_from_disk(str(folder))
            splits = splits if isinstance(splits, dict) else {"train": splits}
        else:
            name = str(folder) if folder.is_dir() else source.dataset
            # Left to itself, the CSV loader would read NA and null as missing.
            options = {"keep_default_na": False} if folder.is_dir() and any(folder.rglob("*.csv")) else {}
            splits = datasets.load_dataset(name, source.config, streaming=streaming, **options)
    except Exception as error:  # datasets has many kinds, and its network library more
        cause = " ".join(str(error.__cause__ or error).split())
        raise ValueError(f"Cannot load the dataset '{source.dataset}': {cause} Check its name or path.") from None
    if source.split not in splits:
        raise MissingSplitError(f"The dataset '{source.dataset}' has no {source.split} split, only {list(splits)}.")
    rows = ((f"row {number}", row) for number, row in enumerate(splits[source.split], 1))
    return Table(f"{source.dataset} ({source.split})", rows, {"format": "dataset"})
