"""Chats and instructions, however they are stored, give the same tokens."""

import json

import datasets
import pandas
import pytest

from hf_flashdp.data import tokenizing
from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import Source
from tests.data.reading import documents, lines, write
from tests.helpers import tiny_tokenizer

TEMPLATE = (
    "{% for tool in tools or [] %}{{ tool.function.name }}:{% endfor %}"
    "{% for m in messages if m.role in ['system', 'user', 'assistant', 'tool'] %}<{{ m.role[0] }}>{{ m.content }}"
    "{% for call in m.tool_calls or [] %}{{ call.function.name }} {{ call.function.arguments.room + 1 }}{% endfor %}"
    "{{ eos_token }}{% endfor %}{% if add_generation_prompt %}<a>{% endif %}"
)


def chat(user="user", assistant="assistant", role="role", content="content"):
    return [{role: user, content: "hi"}, {role: assistant, content: "yes"}]


def trained_on(path, template=TEMPLATE, **options):
    """Each record as text, with the trained tokens in capitals."""
    tokenizer = tiny_tokenizer(chat_template=template)
    records = tokenizing.records(Documents(Source(str(path)), DataOptions(**options), None), tokenizer, 64)

    def spelled(token):
        text = tokenizer.decode([token & ~tokenizing.UNLABELLED]).replace("[EOS]", "$")
        return text if token >= tokenizing.UNLABELLED else text.upper()

    return ["".join(map(spelled, tokens)) for tokens, _ in records]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", lines([{"messages": chat("User ", "ASSISTANT")}])),
        ("a.jsonl", lines([{"conversation": chat("Human", "AI", "Role", "Content")}])),
        ("a.jsonl", lines([{"text": chat()}])),
        ("a.jsonl", lines([chat()])),
        ("a.json", json.dumps([chat()])),
        ("a.json", json.dumps({"messages": chat()}, indent=1)),
        ("a.json", json.dumps({"first": chat()})),
        ("a.json", json.dumps([{"conversations": chat("human", "gpt", "from", "value")}])),
        ("a.jsonl", lines([{"messages": [m | {"content": [{"type": "text", "text": m["content"]}]} for m in chat()]}])),
        ("a.jsonl", lines([{"prompt": "hi", "completion": chat()[1:]}])),
        ("a.csv", pandas.DataFrame([{"text": json.dumps(chat())}]).to_csv()),
        ("a.csv", pandas.DataFrame([{"prompt": chat()[:1], "completion": "yes"}]).to_csv()),
        ("a.csv", datasets.Dataset.from_list([{"messages": chat()}]).to_pandas().to_csv()),
    ],
    ids=lambda value: value[:24],
)
def test_every_form_of_a_chat(tmp_path, name, content):
    assert trained_on(write(tmp_path / name, content)) == ["<u>hi$<a>YES$"]


def test_every_form_of_a_tool_call(tmp_path):
    asked, told = chat()
    function, tool = {"name": "find", "arguments": {"room": 11}}, {"name": "find"}
    as_string = function | {"arguments": '{"room": 11}'}
    rows = [
        {
            "tools": [{"type": "function", "function": tool}],
            "messages": [asked, call, {"role": role, "content": "ok"}, told],
        }
        for call, role in (
            ({"role": "assistant", "content": None, "tool_calls": [{"function": function}]}, "tool"),
            ({"role": "assistant", "tool_calls": [{"id": "1", "type": "function", "function": as_string}]}, "tool"),
            ({"role": "assistant", "content": None, "function_call": as_string}, "function"),
            ({"role": "function_call", "content": json.dumps(function)}, "observation"),
        )
    ]
    expected = "find:<u>hi$<a>FIND 12$<t>ok$<a>YES$"
    assert trained_on(write(tmp_path / "a.jsonl", lines(rows))) == [expected] * 4
    datasets.Dataset.from_list(rows[:1]).to_parquet(tmp_path / "a.parquet")
    assert trained_on(tmp_path / "a.parquet") == [expected]
    silent = TEMPLATE.replace("m.tool_calls", "none")
    with pytest.raises(ValueError, match="line 1, has in message 2 a tool call that the chat template does not write"):
        trained_on(tmp_path / "a.jsonl", silent)


def test_a_system_column_and_a_weight_of_zero(tmp_path):
    turns = [*chat(), *chat()]
    turns[1] |= {"weight": 0}
    path = write(tmp_path / "a.jsonl", lines([{"system": "be", "conversations": turns}]))
    assert trained_on(path) == ["<s>be$<u>hi$<a>yes$<u>hi$<a>YES$"]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (chat("narrator"), "in message 1 a role that the chat template does not write"),
        (chat("patient", "doctor"), "no turn of the assistant"),
        ([{"role": "user", "body": "hi"}], "no content"),
        ([{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}], "not text"),
        (json.dumps(chat())[:-9], "not a list of messages"),
        ([chat()[0] | {"extra": json.loads("[" * 60 + "]" * 60)}], "50 levels"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_no_turn_is_lost_without_a_word(tmp_path, value, message):
    with pytest.raises(ValueError, match=f"line 2, .*{message}"):
        trained_on(write(tmp_path / "a.jsonl", lines([{"messages": chat()}, {"messages": value}])))


def test_an_unknown_role_is_context_for_a_template_that_writes_it(tmp_path):
    path = write(tmp_path / "a.jsonl", lines([{"messages": chat("narrator")}]))
    assert trained_on(path, TEMPLATE.replace("'tool'", "'narrator'")) == ["<n>hi$<a>YES$"]


def test_an_instruction_keeps_its_input_with_column_flags_too(tmp_path):
    rows = [{"instruction": "do", "input": "this", "output": "ok"}, {"instruction": "go", "output": "no"}]
    path = write(tmp_path / "a.json", json.dumps(rows))
    expected = ["do\n\nthis:OK$", "go:NO$"]
    assert trained_on(path, prompt_separator=":") == expected
    assert trained_on(path, prompt_separator=":", prompt_column="instruction", completion_column="output") == expected
    dolly = write(tmp_path / "a.jsonl", lines([{"instruction": "do", "context": "this", "response": "ok"}]))
    assert documents(dolly)[0][1:3] == ("do\n\nthis", "ok")


def test_rows_of_two_forms_are_refused_until_the_column_is_named(tmp_path):
    path = write(tmp_path / "a.jsonl", lines([{"text": "x"}, {"text": json.dumps(chat())}]))
    with pytest.raises(ValueError, match=r"line 2, holds chat, but .*line 1, holds text"):
        documents(path)
    assert [document.content for document in documents(path, text_column="text")] == ["x", json.dumps(chat())]
