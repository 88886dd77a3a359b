"""Files that could be misread get an error or a notice."""

import json

import pytest

from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import Source

CHAT = [{"role": "user", "content": "hello"}, {"role": "assistant", "content": "yes"}]


def read(folder, name, content, **options):
    (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    documents = Documents(Source(str(folder / name)), DataOptions(**options), None)
    return [document.content for document in documents], " ".join(documents.reading.notices)


def test_stray_quotes_never_merge_rows_whose_ids_are_names(tmp_path):
    table = 'id,text\nann,"Mind the step\nbob,fine\ncy,shelf 12"\n'
    with pytest.raises(ValueError, match=r"line 2, opens a quote.*--quoting none"):
        read(tmp_path, "a.csv", table)
    assert len(read(tmp_path, "a.csv", table, quoting="none")[0]) == 3
    assert read(tmp_path, "a.csv", 'id,text\nann,"Well.\nHowever, tired."\n')[0] == ["Well.\nHowever, tired."]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "id,text\n1,a b\ntext,id\nc d,2\n", "line 3, is the header again"),
        ("a.csv", "text\n----\na b\n(1 rows affected)\n", "line 2, is a ruled line"),
        ("a.psv", " id | text\n----+-----\n  1 | a b\n", "line 2, is a ruled line"),
    ],
)
def test_what_has_no_sure_reading_is_an_error(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content)


@pytest.mark.parametrize(
    ("name", "content", "notice"),
    [
        ("a.txt", "id,text\n1,a b\n", "begins like JSON or a table"),
        ("a.tsv", "id\ttext\n1\t\\N\n", "as a database writes NULL"),
        ("a.json", {"text": "An export", "data": [{"text": "a b"}]}, "also holds a list of records"),
        ("a.json", {"train": ["a"], "data": ["b"]}, "only 'data' is read"),
        ("a.jsonl", {"system": "Be brief.", "prompt": "a ", "completion": "b"}, "'system' is not read"),
        ("a.jsonl", {"messages": CHAT, "chosen": "b"}, "'chosen' is not read"),
        ("a.jsonl", {"instruction": "a", "output": "b", "text": "a b"}, "'instruction' is not read"),
    ],
)
def test_what_is_left_unread_gets_a_notice(tmp_path, name, content, notice):
    assert notice in read(tmp_path, name, content)[1]


def test_a_system_message_beside_the_messages_is_read(tmp_path):
    (chat,), notices = read(tmp_path, "a.jsonl", {"system": "Be brief.", "messages": CHAT})
    assert chat == [{"role": "system", "content": "Be brief."}, *CHAT] and not notices
