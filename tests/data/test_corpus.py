import json

import pytest

from hf_flashdp.data import corpus
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import Source
from tests.data.reading import TEMPLATE
from tests.helpers import tiny_tokenizer


def prepared(folder, rows, block_size=4, unit=None, limit=None, chat_template=None, **options):
    path = folder / "data.jsonl"
    path.write_text("\n".join(json.dumps({"text": row} if isinstance(row, str) else row) for row in rows))
    options = DataOptions(cache_dir=str(folder), **options)
    return corpus.prepare(
        Source(str(path)), options, tiny_tokenizer(chat_template=chat_template), block_size, limit, unit
    )


def decoded(dataset, key="input_ids"):
    tokenizer = tiny_tokenizer()
    return [
        tokenizer.decode(row[key][row[key] >= 0]).replace("[EOS]", "$")
        for row in map(dataset.__getitem__, range(len(dataset)))
    ]


def test_removing_a_document_does_not_shift_the_others_blocks(tmp_path):
    assert decoded(prepared(tmp_path, ["ab", "cdefgh", "ijkl"])) == ["ab$", "cdef", "gh$", "ijkl"]
    without = prepared(tmp_path, ["cdefgh", "ijkl"])
    assert decoded(without) == ["cdef", "gh$", "ijkl"] and "k blocks is k records" in without.record_description


def test_joining_is_explicit_and_named(tmp_path):
    joined = prepared(tmp_path, ["ab", "cdefgh", "ijkl"], join_documents=True)
    assert decoded(joined) == ["ab$c", "defg", "h$ij"] and "join_documents" in joined.record_description
    with pytest.raises(ValueError, match="mixes units"):
        prepared(tmp_path, ["abcdef"], unit="document", join_documents=True)


def test_blocks_keep_their_document_or_their_user(tmp_path):
    rows = [{"text": "abcdef", "user": "x"}, {"text": "gh", "user": 7}, {"text": "ij", "user": " x"}]
    for unit, expected in (("document", [0, 0, 2, 3]), ("user", [0, 0, 2, 0])):
        units = prepared(tmp_path, rows, unit=unit)[unit].tolist()
        assert [units.index(value) for value in units] == expected


def test_the_loss_is_on_the_completion_alone(tmp_path):
    dataset = prepared(tmp_path, [{"prompt": "ab", "completion": "cd"}], 16, prompt_separator=":")
    assert (decoded(dataset), decoded(dataset, "labels")) == (["ab:cd$"], ["cd$"])


def test_the_loss_is_on_the_assistants_turns_alone(tmp_path):
    turns = [{"role": role, "content": str(n)} for n, role in enumerate(["system", "user", "assistant"] * 2)]
    dataset = prepared(tmp_path, [{"messages": turns}], 64, chat_template=TEMPLATE)
    assert (decoded(dataset), decoded(dataset, "labels")) == (["<s>0.<u>1.<a>2.<s>3.<u>4.<a>5."], ["2.5."])
    split = prepared(tmp_path, [{"prompt": turns[:5], "completion": turns[5:]}], 64, chat_template=TEMPLATE)
    assert decoded(split, "labels") == ["5."]
    with pytest.raises(ValueError, match="no chat template"):
        prepared(tmp_path, [{"messages": turns}], 64)


def test_the_cache_is_reused_and_private(tmp_path, monkeypatch):
    first = prepared(tmp_path, ["abc", "def", "ghi"], limit=2)
    monkeypatch.setattr(corpus, "_write", None)
    source, options = Source(str(tmp_path / "data.jsonl")), DataOptions(cache_dir=str(tmp_path))
    assert decoded(corpus.prepare(source, options, tiny_tokenizer(), 4, 2, None)) == ["abc$", "def$"]
    assert first.folder.parent.stat().st_mode & 0o077 == 0
