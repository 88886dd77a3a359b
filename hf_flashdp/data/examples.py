"""Rows with an answer each: a text's class, its words' tags, or another text. They are held in memory.

Each row is read and tokenised alone, and is one record. One that cannot be used stays, without any label.
"""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ..clipping.records import IGNORED_LABEL
from .cells import is_blank, text_in
from .chats import parsed
from .corpus import refuse_mixed_units
from .options import DataOptions
from .rows import Reading, Row, checked_text, find_column
from .sources import Source

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

Example = dict[str, Any]  # `input_ids`, `labels` and any unit. Classes are still texts, and no class is a blank one
_PRINTED_LIST = re.compile(r"""\[(['"].*['"]|[\d\s,.-]+)\]""", re.DOTALL)  # of texts, or of numbers
_ITEM = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\d.-]+""")
_USUAL_COLUMNS = {
    "classification": ("text", "label"),
    "token_classification": ("tokens", "tags"),
    "seq2seq": ("prompt", "completion"),
}


class Examples:
    """Reads the rows of one task."""

    def __init__(
        self,
        task: str,
        options: DataOptions,
        label_column: str | None,
        tokenizer: "PreTrainedTokenizerBase",
        block_size: int,
    ) -> None:
        unread = ["messages_column", "chat_template", "join_documents"]
        unread += ["text_column"] if task == "seq2seq" else ["prompt_column", "prompt_separator"]
        for key in unread:
            if getattr(options, key):
                own = "prompt_column and completion_column" if task == "seq2seq" else "text_column and label_column"
                raise ValueError(f"task={task} has no use for {key}. Unset it, and name the columns with {own}.")
        source, answer = _USUAL_COLUMNS[task]
        source = options.text_column or options.prompt_column or source
        self.columns = (source, label_column or options.completion_column or answer)
        self._encode = {"classification": self._class, "token_classification": self._tags, "seq2seq": self._text}[task]
        self._options, self._tokenizer = options, tokenizer
        self._cutting = {"truncation": True, "max_length": block_size}

    def read(self, source: Source, limit: int | None, unit_column: str | None) -> tuple[list[Example], Reading]:
        refuse_mixed_units(source, self._options, limit, unit_column)
        units = [unit_column] if unit_column else []
        reading = Reading(self._options, [self.columns], units, named=[*self.columns, *units])
        examples = []
        for row in itertools.islice(source.rows(reading), limit):
            ids, labels = self._encode(row, *(find_column(row, name) for name in self.columns))
            example: Example = {"input_ids": ids or [self._tokenizer.pad_token_id], "labels": labels}
            for name in units:
                if (column := find_column(row, name)) is None:
                    raise reading.no_column(row.where, name, row.values)
                example[name] = row.values[column]
            examples.append(example)
        if not any(label not in ("", IGNORED_LABEL) for example in examples for label in example["labels"]):
            raise ValueError(
                f"{source.name} has no row with both '{self.columns[0]}' and '{self.columns[1]}', or for tags, as many "
                "of one as of the other. Check the file and the columns' names."
            )
        return examples, reading

    def _class(self, row: Row, text: str | None, label: str | None) -> tuple[list[int], list[str]]:
        ids = self._tokens(text=_text_in(row, text))
        return ids, [_label(row.values[label]) if ids and label else ""]

    def _tags(self, row: Row, words_column: str | None, tags_column: str | None) -> tuple[list[int], list[str]]:
        """A word's tag is on its first token. The words are joined by spaces, as the model will later meet them."""
        words = list(map(str, _items(row, words_column)))
        tags = list(map(_label, _items(row, tags_column)))
        encoded = self._tokenizer(checked_text(" ".join(words), row.where), **self._cutting)
        labels = [""] * max(1, len(encoded["input_ids"]))
        start = 0
        for word, tag in zip(words, tags, strict=True) if len(words) == len(tags) else ():
            if word and (place := encoded.char_to_token(start)) is not None:
                labels[place] = tag
            start += len(word) + 1
        return encoded["input_ids"], labels

    def _text(self, row: Row, prompt: str | None, completion: str | None) -> tuple[list[int], list[int]]:
        ids = self._tokens(text=_text_in(row, prompt) + (self._options.prompt_separator or ""))
        target = self._tokens(text_target=_text_in(row, completion))
        end = self._tokenizer.eos_token_id
        if target and end is not None and end not in target and len(target) < self._cutting["max_length"]:
            target.append(end)
        return ids, target if ids and target else [IGNORED_LABEL]

    def _tokens(self, **text: str) -> list[int]:
        return [] if any(map(is_blank, text.values())) else self._tokenizer(**text, **self._cutting)["input_ids"]


def numbered(examples: Iterable[Example], values: Iterable[str], is_by_token: bool) -> list[Example]:
    """With each label's place among `values`. Any other label is none."""
    places: Mapping[str, int] = {value: place for place, value in enumerate(values)}
    records = []
    for example in examples:
        labels = [places.get(label, IGNORED_LABEL) for label in example["labels"]]
        records.append(example | {"labels": labels if is_by_token else labels[0]})
    return records


def has_label(record: Example) -> bool:
    labels = record["labels"]
    return (max(labels) if isinstance(labels, list) else labels) != IGNORED_LABEL


def _text_in(row: Row, column: str | None) -> str:
    return "" if column is None else text_in(row, column)


def _label(value: object) -> str:
    """A column of whole numbers that has a gap is often stored as floats."""
    if is_blank(value):
        return ""
    text = str(value).strip()
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdecimal() else text


def _items(row: Row, column: str | None) -> list[Any]:
    """A list. In a cell of text it is as JSON, Python or NumPy prints it, or else has spaces between its items."""
    if column is not None and isinstance(value := row.values[column], list):
        return value
    text = _text_in(row, column).strip()
    return list(map(parsed, _ITEM.findall(text))) if _PRINTED_LIST.fullmatch(text) else text.split()
