"""From documents to records of tokens. A token that is not trained on has the `UNLABELLED` bit set."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .documents import Document, Messages
from .options import DataOptions

UNLABELLED = np.uint32(2**31)
Tokens = NDArray[np.uint32]
_BATCH_CHARACTERS = 2**18


def describe_record(kind: str, block_size: int, joined: bool) -> str:
    if kind != "text":
        return f"one record: one {kind} row, up to its first {block_size} tokens"
    if joined:
        return (
            f"one record: a block of {block_size} tokens cut from the joined documents (join_documents); adding or "
            "removing a document shifts all later blocks, so a document is not protected as a unit"
        )
    return f"one record: a block of at most {block_size} tokens of one document; a document of k blocks is k records"


def records(
    documents: Iterable[Document], kind: str, tokenizer: Any, block_size: int, options: DataOptions
) -> Iterator[tuple[Tokens, bytes]]:
    """Each record with its unit. A record in which nothing is predicted is left out."""
    if kind != "text":
        for document in documents:
            tokens = _supervised(document, tokenizer, options)[:block_size]
            if (tokens[1:] < UNLABELLED).any():
                yield tokens, document.unit
        return
    rest = np.empty(0, np.uint32)
    for tokens, unit in _texts(documents, tokenizer):
        if options.join_documents:
            tokens = np.concatenate([rest, tokens])
            tokens, rest = np.split(tokens, [len(tokens) // block_size * block_size])
        for start in range(0, len(tokens) - 1, block_size):
            yield tokens[start : start + block_size], unit


def _texts(documents: Iterable[Document], tokenizer: Any) -> Iterator[tuple[Tokens, bytes]]:
    def tokenized(batch: list[Document]) -> Iterator[tuple[Tokens, bytes]]:
        encoded = tokenizer([document.content for document in batch], return_attention_mask=False, verbose=False)
        for ids, document in zip(encoded["input_ids"], batch, strict=True):
            yield np.array(_ended(ids, tokenizer), np.uint32), document.unit

    batch, size = [], 0
    for document in documents:
        batch.append(document)
        size += len(document.content)
        if size >= _BATCH_CHARACTERS:
            yield from tokenized(batch)
            batch, size = [], 0
    if batch:
        yield from tokenized(batch)


def _ended(ids: list[int], tokenizer: Any) -> list[int]:
    end = tokenizer.eos_token_id
    return ids if end is None or ids[-1:] == [end] else [*ids, end]


def _supervised(document: Document, tokenizer: Any, options: DataOptions) -> Tokens:
    prompt, content = document.prompt, document.content
    if isinstance(content, str) and isinstance(prompt, str):
        start = tokenizer(prompt + options.prompt_separator, verbose=False)["input_ids"]
        start = start[:-1] if len(start) > 1 and start[-1] == tokenizer.eos_token_id else start
        end = _ended(tokenizer(content, add_special_tokens=False, verbose=False)["input_ids"], tokenizer)
        return np.concatenate([np.array(start, np.uint32) | UNLABELLED, np.array(end, np.uint32)])
    before = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt or []
    after = [{"role": "assistant", "content": content}] if isinstance(content, str) else content
    return _chat([*before, *after], len(before), tokenizer, options.chat_template)


def _chat(messages: Messages, first_trained: int, tokenizer: Any, template: str | None) -> Tokens:
    """An assistant's turn is what the template adds to the prompt for that turn."""
    if not (template or tokenizer.chat_template):
        raise ValueError("The data is a chat, but the tokenizer has no chat template. Give one with chat_template.")

    def render(count: int, prompt: bool = False) -> str:
        try:
            return tokenizer.apply_chat_template(
                messages[:count], chat_template=template, tokenize=False, add_generation_prompt=prompt
            )
        except Exception as error:  # a template can raise anything
            raise ValueError(f"The chat template rejects a record: {error}. Mend the record or the template.") from None

    whole = render(len(messages))
    encoded = tokenizer(whole, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
    ends = np.array([end for _, end in encoded["offset_mapping"]])
    tokens = np.array(encoded["input_ids"], np.uint32) | UNLABELLED
    for index in range(first_trained, len(messages)):
        if messages[index]["role"] == "assistant":
            before, through = render(index, prompt=True) if index else "", render(index + 1)
            if not (through.startswith(before) and whole.startswith(through)):
                raise ValueError(
                    "The chat template rewrites earlier turns, so the assistant's tokens cannot be told apart. "
                    "Give a chat_template that only appends."
                )
            tokens[(len(before) < ends) & (ends <= len(through))] &= ~UNLABELLED
    return tokens
