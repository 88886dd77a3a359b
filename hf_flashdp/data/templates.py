"""A chat as tokens, through the model's own template."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jinja2 import TemplateSyntaxError
from numpy.typing import NDArray

from .chats import Message, has_usual_role
from .rows import Reading, checked_text

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_MARK = "zq7mark{}x"  # put into a turn, to see whether the template writes that turn


class Chat:
    """One chat and its template. A template's errors can quote the chat, so they are not passed on."""

    def __init__(
        self,
        messages: Sequence[Message],
        tools: list[dict[str, object]] | None,
        where: str,
        tokenizer: "PreTrainedTokenizerBase",
        reading: Reading,
    ) -> None:
        if not tokenizer.chat_template:
            raise ValueError("The data is a chat, but the tokenizer has no chat template. Give one with chat_template.")
        self.messages, self.tools, self.where, self.tokenizer, self.reading = messages, tools, where, tokenizer, reading

    def text(self, messages: Sequence[Message], as_prompt: bool = False) -> str:
        try:
            text = self.tokenizer.apply_chat_template(
                list(messages), tools=self.tools, tokenize=False, add_generation_prompt=as_prompt
            )
        except TemplateSyntaxError as error:
            raise ValueError(f"The chat template is not valid Jinja, in line {error.lineno}: {error.message}") from None
        except Exception as error:  # a template can raise anything
            raise ValueError(
                f"{self.where} is rejected by the chat template{self.reading.quoted(error)}. Mend its roles and their "
                "order, or give another chat_template."
                + ("" if self.reading.may_quote else " `hf-flashdp inspect --tokenizer_name` shows the reason.")
            ) from None
        return checked_text(text, self.where)

    def refuse_unwritten_turns(self) -> None:
        """Many templates pass over a role or a tool call that they do not know."""
        marked = copy.deepcopy(list(self.messages))
        for index, message in enumerate(marked):
            if message["content"] or "tool_calls" not in message:
                message["content"] += _MARK.format(index)
            for call in message.get("tool_calls", []):
                call["function"]["name"] += _MARK.format(f"{index}call")  # type: ignore[index]
        text = self.text(marked)
        for index, message in enumerate(self.messages):
            is_written = _MARK.format(index) in text
            if "tool_calls" in message and _MARK.format(f"{index}call") not in text:
                what = "tool call"
            elif not is_written and "tool_calls" not in message:
                what = f"role{self.reading.quoted(message['role'])}"
            else:
                if not is_written and message["content"]:
                    self.reading.counts["texts left out: the chat template writes none beside a tool call"] += 1
                continue
            raise ValueError(
                f"{self.where} has in message {index + 1} a {what} that the chat template does not write. "
                "Change that message, or give a chat_template that writes it."
            )

    def tokens(self, first_trained: int) -> tuple[list[int], NDArray[np.bool_]]:
        """The ids, and which are trained on. An assistant's turn is what the template adds to its prompt."""
        messages = self.messages
        turns = [index for index in range(first_trained, len(messages)) if messages[index]["role"] == "assistant"]
        if unusual := [message["role"] for message in messages if not has_usual_role(message)]:
            if not turns:
                raise ValueError(
                    f"{self.where} has no turn of the assistant, and a role that is not known"
                    f"{self.reading.quoted(unusual[0])}. Name the role to train on 'assistant', and the other 'user'."
                )
            self.reading.counts["turns not trained on: an unknown role"] += len(unusual)
            self.reading.notices.add("turns of a role that is not known are context, and are not trained on.")
        self.refuse_unwritten_turns()
        whole = self.text(messages)
        encoded = self.tokenizer(whole, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        ends = np.array([end for _, end in encoded["offset_mapping"]])
        is_trained = np.zeros(len(ends), np.bool_)
        for index in turns:
            if messages[index].get("weight") == 0:
                continue
            before, through = self.text(messages[:index], True) if index else "", self.text(messages[: index + 1])
            if not (through.startswith(before) and whole.startswith(through)):
                raise ValueError(
                    "The chat template rewrites earlier turns, so the assistant's tokens cannot be told apart. "
                    "Give a chat_template that only appends."
                )
            is_trained |= (len(before) < ends) & (ends <= len(through))
        return encoded["input_ids"], is_trained


def end_of_turn(tokenizer: "PreTrainedTokenizerBase", reading: Reading) -> str:
    """What the template writes between the assistant's words and the user's next ones."""
    turns: list[Message] = [
        {"role": role, "content": _MARK.format(index)} for index, role in enumerate(("user", "assistant", "user"))
    ]
    text = Chat(turns, None, "A chat of three turns", tokenizer, reading).text(turns)
    return text.partition(_MARK.format(1))[2].partition(_MARK.format(2))[0]
