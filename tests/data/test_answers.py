import json

import numpy as np
import pytest

from hf_flashdp.data import examples
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import Source
from tests.helpers import tiny_tokenizer

TOKENIZER = tiny_tokenizer()


def read(folder, task, rows, unit_column=None, **options):
    (path := folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    reader = examples.Examples(task, DataOptions(**options), None, TOKENIZER, block_size=6)
    return reader.read(Source(str(path)), None, unit_column)[0]


def test_a_row_that_cannot_be_used_stays_without_a_label(tmp_path):
    pairs = [("a", 1), ("b", 1.0), ("c", " 0 "), ("", 1), ("d", None), ("e", "other")]
    rows = read(tmp_path, "classification", [*({"text": text, "label": label} for text, label in pairs), {"text": "f"}])
    assert [row["labels"] for row in examples.numbered(rows, "01", False)] == [1, 1, 0, -100, -100, -100, -100]
    assert all(row["input_ids"] for row in rows)


@pytest.mark.parametrize("form", [list, json.dumps, str, lambda items: str(np.array(items)), " ".join])
def test_a_tag_is_on_the_first_token_of_its_word(tmp_path, form):
    rows = [{"tokens": form(["ab", "c", "de", "cut"]), "tags": form(tags)} for tags in (list("XOXO"), list("XO"))]
    tagged, uneven = examples.numbered(read(tmp_path, "token_classification", rows), "OX", True)
    assert TOKENIZER.decode(tagged["input_ids"]) == "ab c d" and tagged["labels"] == [1, -100, -100, 0, -100, 1]
    assert not examples.has_label(uneven)


def test_a_target_is_ended_unless_it_was_cut(tmp_path):
    rows = [{"prompt": "ab", "completion": text} for text in ("c", "abcdefgh", "")]
    short, long, blank = read(tmp_path, "seq2seq", rows, prompt_separator=":")
    assert [TOKENIZER.decode(short[key]) for key in ("input_ids", "labels")] == ["ab:", "c[EOS]"]
    assert TOKENIZER.decode(long["labels"]) == "abcdef" and not examples.has_label(blank)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"text_column": "note"}, "'note'"), ({"unit_column": "who"}, "'who'"), ({"join_documents": True}, "no use for")],
)
def test_bad_input_is_named_and_not_quoted(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message) as error:
        read(tmp_path, "classification", [{"text": "zebrafever", "label": "a"}], **settings)
    assert "zebra" not in str(error.value).replace(str(tmp_path), "")
