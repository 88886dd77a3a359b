"""Chats as different tools store them, brought to the one form that chat templates take."""

import ast
import json
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import NotRequired, TypedDict

from .rows import Number, Reading, checked_text

MAX_DEPTH = 50
_MAX_PYTHON_CHARACTERS = 2**20  # Python's parser needs hundreds of bytes for each
_ROLES = {
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bot", "chatbot", "model", "ai", "bard", "bing"), "assistant"),
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "tool_response"), "tool"),
    **dict.fromkeys(("function_call", "tool_call"), "call"),
}
_TEXT_KEYS = ("content", "value", "parts", "text")
_SPOKEN = (*_TEXT_KEYS, "tool_calls")
_BEGINS_AS_CHAT = re.compile(r"""\s*\[\s*\{\s*["']""")
_STRING_OR_GAP = re.compile(r"""((['"])(?:(?!\2)[^\\]|\\.)*+\2?)|\}\s+\{""")  # NumPy puts no commas between items
_NAMES_A_ROLE = re.compile(r"""["'](role|from)["']\s*:""", re.I)


class Message(TypedDict):
    """Other keys, such as `name`, are passed on to the template."""

    role: str
    content: str
    tool_calls: NotRequired[list[dict[str, object]]]
    weight: NotRequired[float]  # 0 for an assistant's turn that is not trained on


def is_turn(value: object) -> bool:
    keys = {str(key).lower() for key in value} if isinstance(value, dict) else set()
    return {"from", "value"} <= keys or ("role" in keys and len(keys) > 1)


def has_usual_role(message: Message) -> bool:
    return message["role"] in _ROLES


def is_chat(value: object) -> bool:
    """Also a chat that is spelled out in a text cell, and one that was cut short there."""
    if not isinstance(value, str):
        return isinstance(value, list) and bool(value) and is_turn(value[0])
    if not (_BEGINS_AS_CHAT.match(value) and _NAMES_A_ROLE.search(value)):
        return False
    turns = parsed(value)
    if turns is None:
        return bool(re.match(r"""[\s[{]*["'](role|from|content|value)["']""", value))
    return isinstance(turns, list) and is_chat(turns) and any(_key(key) in _SPOKEN for key in turns[0])


def parsed(text: str) -> object:
    """JSON, or a value as Python or NumPy prints it. None if it is neither."""
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError):
        if len(text) > _MAX_PYTHON_CHARACTERS:
            return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they quote the text
            return ast.literal_eval(_STRING_OR_GAP.sub(lambda match: match[1] or "}, {", text.strip()))
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None


def messages_in(value: object, where: str, column: str, reading: Reading) -> list[Message]:
    if value is None or (isinstance(value, str) and not value.strip()):
        return []
    turns = parsed(checked_text(value, where)) if isinstance(value, str) else value
    turns = [turns] if is_turn(turns) else turns
    if not isinstance(turns, list) or not all(map(is_turn, turns)):
        raise ValueError(
            f"{where} has a '{column}' that is not a list of messages, each with role and content. Mend that record."
        )
    messages = [_message(turn, where, reading) for turn in turns]
    checked_text("".join(f"{each['role']}{each['content']}{each.get('tool_calls', '')}" for each in messages), where)
    return messages


def tools_in(value: object, where: str) -> list[dict[str, object]] | None:
    """The functions that a chat may call. None where the value is not a list of them."""
    tools = _plain(parsed(checked_text(value, where)) if isinstance(value, str) else value, where)
    return tools if isinstance(tools, list) and tools and all(isinstance(tool, dict) for tool in tools) else None


def _message(turn: Mapping[object, object], where: str, reading: Reading) -> Message:
    values = {_key(key): value for key, value in turn.items() if value is not None}
    given = str(values.pop("role", None) or values.pop("from", "")).strip()
    if not given:
        raise ValueError(f"{where} has a message with no role. Give each one, such as user or assistant.")
    role = _ROLES.get(re.sub(r"[\s-]", "_", unicodedata.normalize("NFKC", given).lower().rstrip(".:")), given)
    key = next((key for key in _TEXT_KEYS if key in values), "content")
    calls = values.pop("tool_calls", None) or values.pop("function_call", None)
    if not calls and not any(_key(each) in _TEXT_KEYS for each in turn):
        raise ValueError(f"{where} has a message with no content. Put each message's text under 'content'.")
    content = values.pop(key, "")
    if role == "call":
        role, calls, content = "assistant", content, ""
    elif role == "tool" and isinstance(content, dict):
        content = json.dumps(_plain(content, where), ensure_ascii=False, default=str)
    message: Message = {**_plain(values, where), "role": role, "content": _text(content, where, reading)}  # type: ignore[typeddict-item]
    if calls:
        calls = parsed(checked_text(calls, where)) if isinstance(calls, str) else _plain(calls, where)
        message["tool_calls"] = [_call(call, where) for call in (calls if isinstance(calls, list) else [calls])]
    return message


def _key(key: object) -> str:
    return lower if (lower := str(key).strip().lower()) in ("role", "content", "from", "value") else str(key)


def _text(content: object, where: str, reading: Reading) -> str:
    parts = []
    for part in content if isinstance(content, list) else [content]:
        text = part.get("text", part) if isinstance(part, dict) else part
        if isinstance(text, dict | list | bytes):
            kind = part.get("type") if isinstance(part, dict) else type(part).__name__
            raise ValueError(f"{where} has a message with a part that is not text{reading.quoted(kind)}. Remove it.")
        parts.append("" if text is None else str(text))
    return "".join(parts)


def _call(call: object, where: str) -> dict[str, object]:
    """Templates expect the arguments as an object, where OpenAI's format has them as a string."""
    function = call.get("function", call) if isinstance(call, dict) else None
    if not (isinstance(call, dict) and isinstance(function, dict) and isinstance(function.get("name"), str)):
        raise ValueError(f"{where} has a tool call that names no function. Mend that record.")
    arguments = function.get("arguments", {})
    if isinstance(arguments, str) and isinstance(read := parsed(checked_text(arguments, where)), dict):
        arguments = _plain(read, where)
    outer = {key: value for key, value in call.items() if key in ("id", "type")}
    return {"type": "function", **outer, "function": {"name": function["name"], "arguments": arguments}}


def _plain(value: object, where: str, depth: int = 0) -> object:
    """With numbers as numbers, since a template prints them as JSON."""
    if depth > MAX_DEPTH:
        raise ValueError(f"{where} is nested more than {MAX_DEPTH} levels deep, the limit for a chat. Mend it.")
    if isinstance(value, dict):
        return {key: _plain(each, where, depth + 1) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each, where, depth + 1) for each in value]
    return parsed(value) if isinstance(value, Number) else value
