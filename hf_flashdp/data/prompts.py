"""Prompts for a trained model, framed as its records were."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from . import cells
from .chats import Message
from .options import DataOptions
from .rows import Reading, find_column, plain_name
from .sources import Source
from .templates import Chat, RejectedChatError
from .tokenizing import as_messages, opening, split_between

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# A key of tokenizer_config.json, so that it reaches checkpoints, adapters and the Hub wherever the tokenizer does.
_STORED_AS = "hf_flashdp_framing"
SOURCE_TEXT = "source text"  # the kind of framing of an encoder-decoder, which reads its prompt as a whole text


class Prompt(NamedTuple):
    """What a sample starts from, and where it was given."""

    where: str
    content: str | list[Message]
    tools: list[dict[str, object]] | None = None


@dataclass(frozen=True)
class Framing:
    """The settings that made rows into records. They say nothing of any one row."""

    kind: str = "text"
    is_chat: bool = False
    separator: str = ""
    prompt_column: str | None = None
    is_tokenized_whole: bool = False  # earlier versions tokenised a prompt and its completion apart
    traces: Sequence[Sequence[str]] = ()  # by which the owner's cache knows the runs that trained this model

    def store_in(self, tokenizer: "PreTrainedTokenizerBase") -> None:
        tokenizer.init_kwargs[_STORED_AS] = dataclasses.asdict(self)

    @classmethod
    def stored_in(cls, tokenizer: "PreTrainedTokenizerBase") -> "Framing | None":
        stored = tokenizer.init_kwargs.get(_STORED_AS)
        if not isinstance(stored, dict):
            return None
        return cls(**{field.name: stored[field.name] for field in dataclasses.fields(cls) if field.name in stored})

    def tokens(self, prompt: Prompt, tokenizer: "PreTrainedTokenizerBase", reading: Reading) -> list[int]:
        if self.kind == SOURCE_TEXT and isinstance(prompt.content, str):
            return tokenizer(prompt.content + self.separator, verbose=False)["input_ids"]
        if self.is_chat or not isinstance(prompt.content, str):
            chat = Chat(as_messages(prompt.content, "user"), prompt.tools, prompt.where, tokenizer, reading)
            chat.marked_text()  # refuses a turn that the template does not write
            return tokenizer(chat.text(chat.messages, True), add_special_tokens=False, verbose=False)["input_ids"]
        start = tokenizer.eos_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        text = prompt.content + self.separator
        if self.is_tokenized_whole and self.kind != "text" and text[-1:].isspace():
            # In training, white space was split as it is before a word, and a last space may have joined that word.
            whole, count = next(split_between([(text, "a")], tokenizer))
            ids = whole[:count] or [start]
        else:
            ids = opening(text, tokenizer) or [start]
        if ids == [None]:
            raise ValueError("This tokenizer has no token with which to begin a text. Give a --prompt.")
        return ids

    def as_in_a_record(self, prompt: Prompt, tokenizer: "PreTrainedTokenizerBase") -> list[int]:
        """The tokens with which a record of this prompt would begin. A template's cue to answer may not be in one."""
        reading = Reading(DataOptions(), ())
        ids = self.tokens(prompt, tokenizer, reading)
        if not self.is_chat and isinstance(prompt.content, str):
            return ids if prompt.content else []
        chat = Chat(as_messages(prompt.content, "user"), prompt.tools, prompt.where, tokenizer, reading)
        try:
            answered = chat.text([*chat.messages, {"role": "assistant", "content": "?"}])
        except RejectedChatError:  # then no record can have had this prompt
            return []
        pairs = zip(ids, tokenizer(answered, add_special_tokens=False, verbose=False)["input_ids"], strict=False)
        return [token for token, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)]


def prompt_reading(options: DataOptions, column: str | None, framing: Framing) -> Reading:
    """`column` is the user's choice. Otherwise the column that training took its prompts from comes first."""
    others = ["instruction", *cells.CHAT_COLUMNS]
    usual = ["prompt", *(["text", *others] if framing.kind == "text" else [*others, "text"])]
    names = [column] if column else [*filter(None, [framing.prompt_column]), *usual]
    return Reading(options, [(name,) for name in names], [*cells.BESIDE_INSTRUCTION, *cells.BESIDE_CHAT])


def prompts_in(source: Source, reading: Reading) -> Iterator[Prompt]:
    """A chat is taken up to the assistant's last turn, which the model is to write."""
    for row in source.rows(reading):
        column = next(filter(None, (find_column(row, name) for (name,) in reading.headers)), None)
        if column is None:
            raise reading.no_header(row.where, row.values)
        is_chat = plain_name(column) in cells.CHAT_COLUMNS
        content = (cells.chat_in if is_chat else cells.prompt_in)(row, column, reading)
        while isinstance(content, list) and content and content[-1]["role"] == "assistant":
            content.pop()
        if content.strip() if isinstance(content, str) else content:
            yield Prompt(row.where, content, cells.tools_of(row))
