"""From documents to records of tokens. A token that is not trained on has the `UNLABELLED` bit set."""

import contextlib
import functools
import gc
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import turns
from .chats import Message
from .documents import Document, Documents, Form
from .options import DataOptions
from .rows import Reading
from .templates import Chat, Endings

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

UNLABELLED = np.uint32(2**31)
Tokens = NDArray[np.uint32]
_Record = tuple[Tokens | list[int], bytes]  # with its unit
_BATCH_CHARACTERS, _BATCH_DOCUMENTS = 2**20, 2**13


class Batch(NamedTuple):
    """Consecutive documents, which are tokenised together."""

    form: Form
    documents: list[Document]


class TokenizedRecords(NamedTuple):
    """Consecutive records: all their tokens end to end, and each one's length and unit."""

    tokens: Tokens
    lengths: NDArray[np.int64]
    units: NDArray[np.int64]

    @classmethod
    def of(cls, records: Sequence[_Record]) -> "TokenizedRecords":
        tokens = np.concatenate([np.empty(0, np.uint32), *(np.asarray(ids, np.uint32) for ids, _ in records)])
        units = np.frombuffer(b"".join(unit for _, unit in records), np.int64)
        return cls(tokens, np.array([len(ids) for ids, _ in records], np.int64), units)


def describe_record(kind: str, block_size: int, joined: bool) -> str:
    if kind != "text":
        return f"one record: one {kind} row, up to its first {block_size} tokens"
    if joined:
        return (
            f"one record: a block of {block_size} tokens cut from the joined documents (join_documents); adding or "
            "removing a document shifts all later blocks, so a document is not protected as a unit"
        )
    return f"one record: a block of at most {block_size} tokens of one document; a document of k blocks is k records"


def batches(documents: Documents, limit: int | None = None) -> Iterator[Batch]:
    """`limit` is the number of records that are wanted, so that little is read beyond them."""
    most, size = min(limit or _BATCH_DOCUMENTS, _BATCH_DOCUMENTS), 0
    batch: list[Document] = []
    for document in documents:
        batch.append(document)
        size += _characters(document.prompt) + _characters(document.content)
        if size >= _BATCH_CHARACTERS or len(batch) == most:
            yield Batch(documents.form, batch)
            batch, size = [], 0
    if batch:
        yield Batch(documents.form, batch)


@dataclass
class Encoder:
    """Makes the records of a batch, whatever other batches there are. Those that predict nothing are left out."""

    tokenizer: "PreTrainedTokenizerBase"
    block_size: int
    is_joined: bool

    def __call__(self, batch: Batch, reading: Reading) -> TokenizedRecords:
        """Documents that are to be joined come whole, for `in_blocks` to cut."""
        if self.is_joined and (batch.form.kind, batch.form.unit) != ("text", "record"):
            raise mixed_units()
        make = self._texts if batch.form.kind == "text" else self._supervised
        with _collector_paused():
            return TokenizedRecords.of(list(make(batch, reading)))

    def in_blocks(self, parts: Iterable[TokenizedRecords], reading: Reading) -> Iterator[TokenizedRecords]:
        """Takes what this encoder made of all the batches, in order."""
        if not self.is_joined:
            yield from parts
            return
        rest = np.empty(0, np.uint32)
        for part in parts:
            count = (len(rest) + len(part.tokens)) // self.block_size
            tokens, rest = np.split(np.concatenate([rest, part.tokens]), [count * self.block_size])
            yield TokenizedRecords(tokens, np.full(count, self.block_size, np.int64), np.zeros(count, np.int64))
        reading.counts["tokens left out: too few for a last block"] += len(rest)

    def _texts(self, batch: Batch, reading: Reading) -> Iterator[_Record]:
        texts, size = [document.content for document in batch.documents], self.block_size
        encoded = self.tokenizer(texts, return_attention_mask=False, return_token_type_ids=False, verbose=False)
        end = self.tokenizer.eos_token_id
        for ids, document in zip(encoded["input_ids"], batch.documents, strict=True):
            ids = _ended(ids, end)
            if self.is_joined or 2 <= len(ids) <= size:
                yield ids, document.unit
                continue
            reading.counts["rows cut into several blocks"] += len(ids) > size + 1
            reading.counts["rows left out: a single token"] += len(ids) < 2
            yield from ((ids[start : start + size], document.unit) for start in range(0, len(ids) - 1, size))

    def _supervised(self, batch: Batch, reading: Reading) -> Iterator[_Record]:
        is_plain = [isinstance(each.prompt, str) and isinstance(each.content, str) for each in batch.documents]
        completed = self._completed(list(itertools.compress(batch.documents, is_plain)), batch.form.separator)
        for document, has_no_chat in zip(batch.documents, is_plain, strict=True):
            tokens = next(completed) if has_no_chat else self._chat(document, reading)
            if (tokens[1 : self.block_size] < UNLABELLED).any():
                reading.counts["rows cut: longer than block_size"] += len(tokens) > self.block_size
                yield tokens[: self.block_size], document.unit
            elif (tokens[1:] < UNLABELLED).any():
                reading.counts["rows left out: the prompt alone fills block_size"] += 1
            else:
                reading.counts["rows left out: no turn of the assistant to train on"] += 1

    def _completed(self, documents: list[Document], separator: str) -> Iterator[Tokens]:
        """The tokens are those of the whole text: alone, a completion would gain SentencePiece's opening space."""
        pairs, end = (
            [(f"{each.prompt}{separator}", str(each.content)) for each in documents],
            self.tokenizer.eos_token_id,
        )
        for ids, count in split_between(pairs, self.tokenizer):
            tokens = np.array(_ended(ids, end), np.uint32)
            tokens[:count] |= UNLABELLED
            yield tokens

    def _chat(self, document: Document, reading: Reading) -> Tokens:
        before = as_messages(document.prompt, "user")
        if not (messages := [*before, *as_messages(document.content, "assistant")]):
            return np.empty(0, np.uint32)
        chat = Chat(messages, document.tools, document.where, self.tokenizer, reading)
        ids, is_trained = turns.labelled(chat, len(before), self._endings)
        return np.array(ids, np.uint32) | np.where(is_trained, np.uint32(0), UNLABELLED)

    @functools.cached_property
    def _endings(self) -> Endings:
        return Endings(self.tokenizer, Reading(DataOptions(), ()))


def mixed_units() -> ValueError:
    return ValueError("join_documents is for plain text without privacy_unit_column: it mixes units. Unset it.")


def records(
    documents: Documents, tokenizer: "PreTrainedTokenizerBase", block_size: int
) -> Iterator[tuple[Tokens, bytes]]:
    """Each record with its unit, made in this process and kept nowhere."""
    reading = documents.reading
    encoder = Encoder(tokenizer, block_size, reading.options.join_documents)
    for part in encoder.in_blocks((encoder(batch, reading) for batch in batches(documents)), reading):
        for end, length, unit in zip(part.lengths.cumsum(), part.lengths, part.units, strict=True):
            yield part.tokens[end - length : end], unit.tobytes()


def opening(text: str, tokenizer: "PreTrainedTokenizerBase") -> list[int]:
    """The start of a record: with the tokens that the tokenizer puts first, but not ended."""
    ids: list[int] = tokenizer(text, verbose=False)["input_ids"]
    return ids[:-1] if len(ids) > 1 and ids[-1] == tokenizer.eos_token_id else ids


def as_messages(value: str | list[Message] | None, role: str) -> list[Message]:
    return [{"role": role, "content": value}] if isinstance(value, str) else value or []


def split_between(
    pairs: list[tuple[str, str]], tokenizer: "PreTrainedTokenizerBase"
) -> Iterator[tuple[list[int], int]]:
    """For each pair of texts, the tokens of the two joined, and how many of them hold nothing of the second."""
    wanted = {"return_offsets_mapping": tokenizer.is_fast, "return_attention_mask": False}
    encoded = tokenizer([start + rest for start, rest in pairs], **wanted, return_token_type_ids=False, verbose=False)
    for index, ((start, _), ids) in enumerate(zip(pairs, encoded["input_ids"], strict=True)):
        if "offset_mapping" in encoded:
            later = (at for at, (_, end) in enumerate(encoded["offset_mapping"][index]) if end > len(start))
            yield ids, next(later, len(ids))
        else:
            yield ids, sum(itertools.takewhile(bool, map(operator.eq, ids, opening(start, tokenizer))))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A batch's many lists would set off garbage collections, each of which walks every object of the process."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _ended(ids: list[int], end: int | None) -> list[int]:
    return ids if end is None or ids[-1:] == [end] else [*ids, end]


def _characters(value: str | list[Message] | None) -> int:
    return len(value) if isinstance(value, str) else sum(len(str(message)) for message in value or ())
