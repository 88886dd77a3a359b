"""Files as people save them give the records of the clean file, or a message that names the cause."""

import csv
import gzip
import io
import json

import pyarrow
import pytest
from pyarrow import parquet

from hf_flashdp.data.rows import MAX_RECORD_CHARACTERS
from tests.data.reading import read

TEXTS = ["Café, “fine”; ok", "NA", "null", "007", 'said "no"\nand left', " a\tb "]
ROWS = [{"id": str(index), "text": text} for index, text in enumerate(TEXTS)]


def as_csv(delimiter=",", header=("id", "text"), columns=slice(None), **options):
    file = io.StringIO()
    rows = [header[columns], *([*row.values()][columns] for row in ROWS)]
    csv.writer(file, delimiter=delimiter, lineterminator="\n", **options).writerows(rows)
    return file.getvalue()


JSON_LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"], ids=repr)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    lines = [text for text in TEXTS if "\n" not in text]
    for name, text, expected in (
        ("a.csv", as_csv(), TEXTS),
        ("a.jsonl", JSON_LINES, TEXTS),
        ("a.txt", "\n\n".join(lines), lines),
    ):
        content = text.replace("\n", ending).encode(encoding)
        assert read(tmp_path, name, content) == expected
        assert read(tmp_path, f"{name}.gz".upper(), gzip.compress(content)) == expected


@pytest.mark.parametrize("delimiter", ",;\t", ids=repr)
@pytest.mark.parametrize(
    "form",
    [
        lambda d: as_csv(d),
        lambda d: as_csv(d, quoting=csv.QUOTE_ALL),
        lambda d: as_csv(d, ("ID", " Text ")),
        lambda d: as_csv(d, columns=slice(1, 2)),
        lambda d: "\n" + as_csv(d) + f"\n{d}\n \n",
        lambda d: "Ward notes, March\n\n" + as_csv(d),
        lambda d: f"Ward notes{d}\n{d}\n" + as_csv(d),
        lambda d: f"Exported{d}today\n" + as_csv(d),
        lambda d: "Ward notes, March\n" + as_csv(d, columns=slice(1, 2)),
        lambda d: f"sep={d}\n" + as_csv(d),
    ],
    ids=[
        "plain",
        "quoted",
        "case",
        "one column",
        "blanks",
        "title",
        "padded title",
        "wide title",
        "title on one",
        "sep",
    ],
)
def test_csv_forms(tmp_path, form, delimiter):
    assert read(tmp_path, "a.csv", form(delimiter)) == TEXTS


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2),
        "\n" + JSON_LINES.replace("}\n", "}\n\n") + '{"text": null}',
        JSON_LINES.replace('"text"', '"Text "'),
    ],
    ids=["array", "indented", "blanks", "case"],
)
def test_json_forms(tmp_path, content):
    assert read(tmp_path, "a.json", content) == TEXTS


def test_json_is_read_across_buffer_ends_and_numbers_stay_as_written(tmp_path):
    texts = ["é\n" * length for length in (*range(1, 700), 100_000)]
    assert read(tmp_path, "a.json", json.dumps([{"ok": False, "n": 1.5, "text": text} for text in texts])) == texts
    assert read(tmp_path, "a.jsonl", '{"text": 1.50}') == ["1.50"]


def test_parquet_and_a_spaced_column_name(tmp_path):
    parquet.write_table(pyarrow.table({"Note Text": TEXTS}), tmp_path / "b.parquet")
    assert read(tmp_path, "a.PARQUET", (tmp_path / "b.parquet").read_bytes(), text_column="note_text") == TEXTS


def test_an_accent_far_into_the_file_decides_the_encoding(tmp_path):
    assert read(tmp_path, "a.txt", (b"plain " * 20 + b"\n") * 20_000 + b"caf\xe9")[-1] == "café"
    assert read(tmp_path, "a.txt", "привет".encode("cp1251"), encoding="cp1251") == ["привет"]


def test_runs_of_western_symbols_are_still_windows_1252(tmp_path):
    lines = ["········", "¡¿Él?! ±½°"]
    assert read(tmp_path, "a.txt", "\n".join(lines).encode("cp1252")) == lines


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "é\n".encode() + b"caf\xe9\n", "mixes UTF-8.*line 2"),
        ("a.txt", "привет".encode("cp1251"), "not UTF-8 or Windows-1252.*--encoding"),
        ("a.txt", "胯鳖槛辅".encode("gbk"), "not UTF-8 or Windows-1252.*--encoding"),
        ("a.txt", b"\x00\x00\x01\x02" * 9, "NUL"),
        ("a.txt.gz", gzip.compress(b"words\n" * 1000, mtime=0)[:-20], "damaged gzip"),
        ("a.xlsx", "", "format"),
        ("a.txt", "", "empty"),
        ("a.csv", "id,text\n", "empty"),
        ("a.csv", "id,body\n1,x\n", "no column 'text'"),
        ("a.csv", "id,body\n1,x\n2,text\n3,y\n", "no column 'text'"),
        ("a.csv", "id,text\n1,x\n2,a,b\n", "line 3, has 3 fields"),
        ("a.csv", "id,text\n1,x\nrest of x\n", "line 3, has 1 fields"),
        ("a.csv", 'id,text\n1,"x\n2,y\n', "line 2, is not valid CSV"),
        ("a.csv", "text,text\nx,y\n", "two columns"),
        ("a.csv", "Text,TEXT\nx,y\n", "several columns"),
        ("a.jsonl", '{"text": "x"}\n{"text": oops}\n', "line 2, is not valid JSON"),
        ("a.jsonl", '{"text": "x"}\n{"body": "y"}\n', "line 2, has no column"),
        ("a.jsonl", '{"text": ["x"]}', "not text"),
        ("a.jsonl", '{"text": "\\ud83d"}', "surrogate"),
        ("a.jsonl", '{"text": ' + "[" * 10**5, "nested too deeply"),
        ("a.json", '[{"text": "x"},', "ends early"),
        ("a.parquet", "not parquet", "not a readable Parquet"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content)


@pytest.mark.parametrize(
    ("name", "form"), [("a.txt", "{}"), ("a.csv", 'text\n"{}"'), ("a.json", '[{{"text": "{}"}}]')], ids=lambda v: v[:6]
)
def test_records_are_taken_up_to_the_limit_and_refused_past_it(tmp_path, name, form):
    assert len(read(tmp_path, name, form.format("x" * 10**6))[0]) == 10**6
    with pytest.raises(ValueError, match="limit for one record"):
        read(tmp_path, name, form.format("x" * (MAX_RECORD_CHARACTERS + 5)))


def test_a_record_without_its_privacy_unit_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 3, has no value for 'user'"):
        read(tmp_path, "a.csv", "user,text\na,x\n,y\n", unit="user")
