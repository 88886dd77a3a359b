"""Each format, shape and packing gives the documents of the plain file."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
import tracemalloc
import zipfile

import datasets
import openpyxl
import pandas
import pyarrow
import pytest
from pyarrow import ipc, parquet

from hf_flashdp.data import unpacking
from hf_flashdp.data.documents import Documents
from hf_flashdp.data.formats import workbook
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.rows import MAX_RECORD_CHARACTERS
from hf_flashdp.data.sources import Source
from tests.data.reading import contents, documents, lines, read, write

TEXTS = ["Café, “fine”; ok", "NA", "007", 'said "no"\nand left', "last"]
ROWS = [{"user": f"p{index % 3}", "text": text} for index, text in enumerate(TEXTS)]
FRAME = pandas.DataFrame(ROWS)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def book(**sheets):
    result = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = result.create_sheet(title)
        for row in rows:
            sheet.append(row)
    result.save(file := io.BytesIO())
    return file.getvalue()


def arrow(rows, new=ipc.new_stream):
    table = pyarrow.Table.from_pylist(rows)
    with new(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table, max_chunksize=2)
    return file.getvalue()


def as_parquet(table):
    parquet.write_table(table, file := io.BytesIO(), compression="zstd")
    return file.getvalue()


CELLS = [["user", "text"], *(list(row.values()) for row in ROWS)]
FILES = {
    "bar.psv": FRAME.to_csv(sep="|"),
    "excel.txt": FRAME.to_csv(sep="\t", index=False).replace("text", "note").encode("utf-16"),
    "joined.csv": FRAME[:2].to_csv(index=False) + "\ufeff" + FRAME[2:].to_csv(index=False),
    **{f"{way}.json": FRAME.to_json(orient=way) for way in ("records", "columns", "index", "split", "table")},
    "lines.json": lines(ROWS),
    "lists.json": json.dumps(FRAME.to_dict("list")),
    "wrapped.json": json.dumps({"tags": ["a"], "meta": {"n": 5}, "notes": ROWS, "count": 5}, indent=1),
    "viewer.json": json.dumps({"features": [{"name": "text"}], "rows": [{"row": row} for row in ROWS]}),
    "sheet.json": json.dumps({"range": "A1:B6", "values": CELLS}),
    "book.xlsx": book(About=[["Ward notes"]], Notes=[["March"], [], *CELLS, []]),
    "stream.arrow": arrow(ROWS),
    "file.feather": arrow(ROWS, ipc.new_file),
    "table.parquet": as_parquet(pyarrow.Table.from_pylist(ROWS)),
}
PACKINGS = {
    "{}": lambda name, content: content,
    "{}.gz": lambda name, content: gzip.compress(content),
    "{}.bz2": lambda name, content: bz2.compress(content),
    "{}.XZ": lambda name, content: lzma.compress(content),
    "{}.lzma": lambda name, content: lzma.compress(content, lzma.FORMAT_ALONE),
    "{}.zst": lambda name, content: b"".join(
        pyarrow.compress(part, "zstd", True) for part in (content[:9], content[9:])
    ),
    "{}.lz4": lambda name, content: pyarrow.compress(content, "lz4", True),
    "a.zip": lambda name, content: zipped({f"x/{name}": content, "__MACOSX/x/._a": "junk", "README.md": "About"}),
    "a.tgz": lambda name, content: gzip.compress(tarred({f"./{name}.gz": gzip.compress(content)})),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_every_format_in_every_packing_gives_the_same_documents(tmp_path, packing):
    expected = [(each.content, each.unit) for each in documents(write(tmp_path / "a.jsonl", lines(ROWS)), "user")]
    for name, content in FILES.items():
        content = PACKINGS[packing](name, content.encode() if isinstance(content, str) else content)
        column = "note" if name.endswith(".txt") else None
        found = documents(write(tmp_path / packing.format(name), content), "user", text_column=column)
        assert [(each.content, each.unit) for each in found] == expected, name


@pytest.mark.parametrize("content", [TEXTS, {"texts": TEXTS}, {"text": TEXTS}, {"version": 1, "data": TEXTS}], ids=str)
def test_json_of_strings(tmp_path, content):
    assert read(tmp_path, "a.json", json.dumps(content)) == TEXTS


def test_a_json_file_of_one_record_is_not_taken_for_a_wrapper(tmp_path):
    assert read(tmp_path, "a.json", json.dumps({"text": "x", "tags": ["a"], "replies": [{"text": "y"}]})) == ["x"]


@pytest.mark.parametrize("packing", list(PACKINGS)[1:])
def test_a_file_that_was_cut_short_is_not_read_in_part(tmp_path, packing):
    content = PACKINGS[packing]("a.txt", b"".join(b"note %d\n" % number**3 for number in range(30_000)))
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path, packing.format("a.txt"), content[:-30])


@pytest.mark.parametrize(
    "texts",
    [
        ['"Mind the step', "plain", 'a shelf of 12"'],
        ['"Never closed', "plain"],
        ['"Yes" she said', '"No', '"Maybe', 'five" wide'],
    ],
    ids=str,
)
def test_stray_quotes_in_tsv_are_text(tmp_path, texts):
    assert read(tmp_path, "a.tsv", "id\ttext\n" + "".join(f"{n}\t{text}\n" for n, text in enumerate(texts))) == texts
    assert read(tmp_path, "a.tsv", "text\tlabel\n" + "".join(f"{text}\tyes\n" for text in texts[1:])) == texts[1:]


@pytest.mark.parametrize("separator", ",\t", ids=repr)
def test_quoted_text_that_holds_separators_and_line_breaks_stays_one_row(tmp_path, separator):
    texts = ["Dear sir\n\tindented", "one\ntwo, three", 'a "b"\n\nc', "a,b\tc\nd"]
    csv.writer(file := io.StringIO(), delimiter=separator).writerows([("id", "text"), *enumerate(texts)])
    assert read(tmp_path, "a.csv", file.getvalue()) == texts


@pytest.mark.parametrize(
    ("name", "content", "message", "answers"),
    [
        ("a.csv", 'id,text\n1,"a\n2,b"\n', "line 2, opens a quote", [({"quoting": "none"}, ['"a', 'b"'])]),
        ("a.tsv", 'id\ttext\n1\t"a\nBP\tb"\n', "--quoting standard", [({"quoting": "standard"}, ["a\nBP\tb"])]),
        ("a.csv", 'id,text\n1,"a" b\n', "--quoting none", [({"quoting": "none"}, ['"a" b'])]),
        (
            "a.csv",
            "id,text\n1, a\n2, b\n3,c\n",
            "line 4, has no space",
            [({"skip_spaces": True}, ["a", "b", "c"]), ({"skip_spaces": False}, [" a", " b", "c"])],
        ),
        (
            "a.xlsx",
            book(One=[["text"], ["a"]], Two=[["text"], ["b"]]),
            "--sheet",
            [({"sheet": "two"}, ["b"]), ({"sheet": "2"}, ["a"])],
        ),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_ambiguous_file_is_read_once_the_advice_is_followed(tmp_path, name, content, message, answers):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content)
    for options, expected in answers:
        assert read(tmp_path, name, content, **options) == expected


def test_spaces_after_separators(tmp_path):
    assert read(tmp_path, "a.csv", 'id,text\n1, a\n2, "b, c"\n3,"d, e"\n') == ["a", "b, c", "d, e"]
    assert read(tmp_path, "a.csv", 'id,text\n1,a\n2,b\n3, "c, d"\n') == ["a", "b", "c, d"]
    assert read(tmp_path, "a.csv", "prompt,completion\nq, a\nr, b\n") == [" a", " b"]


@pytest.mark.parametrize(
    ("name", "start", "others", "added"),
    [
        ("a.csv", "id,text\n", "1,a\n2,b\n", '0,"x;text;y;z"\n'),
        ("a.csv", "id,text\n", "1, a\n2, b\n", "0,x\n"),
        ("a.csv", "id,text\n", "1, a\n2,b\n3,c\n4,d\n", '0, "x"\n'),
        ("a.csv", "text\n", "a, b\nc; d\ne\tf\n", "x,y;z\tw\n"),
        ("a.tsv", "id\ttext\n", '1\t"a\nb"\n2\t"c"\n', '0\t"x\n'),
        (
            "a.jsonl",
            "",
            lines([{"text": "t", "prompt": "p", "completion": "c"}]),
            '{"prompt": "x", "completion": "y"}\n',
        ),
    ],
    ids=str,
)
def test_an_added_row_may_stop_the_run_but_does_not_change_the_others(tmp_path, name, start, others, added):
    expected = read(tmp_path, name, start + others)
    try:
        found = read(tmp_path, name, start + added + others)
    except ValueError:
        return
    assert found[1:] == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", json.dumps({"train": ROWS, "test": ROWS}), "several lists"),
        ("a.json", '{"user": ["a"], "text": ["x", "y"]}', "row 2, is not at the same place"),
        ("a.json", '{"user": {"0": "a", "1": "b"}, "text": {"1": "x", "0": "y"}}', "same place"),
        ("a.json", "[1, 2]", "not a record"),
        ("a.json", '{"data": [' + "[" * 10**5, "nested too deeply"),
        ("a.jsonl", '{"user": "a", "text": "x", "user": "b"}', "two values for 'user'"),
        ("a.csv", "Text\nuser,text\na,b\n", "could each be the header"),
        ("a.xlsx", book(A=[["user", "text"], ["a", "=A1"]]), "row 2, has a formula"),
        ("a.xlsx", book(A=[["user", "text"], ["a", "#NAME?"]]), "Excel error"),
        ("a.xlsx", book(A=[["user", "text"], [1.2345678901234567e19, "x"]]), "rounded"),
        ("a.parquet", as_parquet(pyarrow.table({"user": pyarrow.array([3e7], "float32"), "text": ["x"]})), "rounded"),
        ("a.xls", "", "Save it as .xlsx"),
        ("a.arrow", "not arrow", "not a readable Arrow"),
        ("a.zip", zipped({"a.txt": "x"}, zipfile.ZIP_BZIP2), "Unpack it"),
        ("a.zip", zipped({"d/dataset_dict.json": "{}"}), "saved dataset with splits"),
        ("a.txt.gz", gzip.compress(gzip.compress(bz2.compress(lzma.compress(gzip.compress(b"x"))))), "4 layers"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content, "user")


def test_the_limit_on_a_record_holds_after_unpacking(tmp_path):
    text = "x" * (MAX_RECORD_CHARACTERS + 5)
    for name, content in (
        ("a.txt.zst", pyarrow.compress(text.encode(), "zstd", True)),
        ("a.zip", zipped({"a.json": json.dumps({"data": [text]})})),
        ("a.parquet", as_parquet(pyarrow.table({"text": [text]}))),
        ("a.arrow", arrow([{"text": text}])),
        ("a.csv.gz", gzip.compress(b'text\n"' + b"x\n" * 2**21)),
        ("a.jsonl.gz", gzip.compress(b'{"text": "x", "more": [' + b"[]," * 2**22)),
    ):
        with pytest.raises(ValueError, match="limit for one record"):
            read(tmp_path, name, content)


def test_the_limits_on_unpacked_size_count_all_the_members(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "ANY_EXPANSION_BYTES", 3 * 10**6)
    monkeypatch.setattr(workbook, "MAX_BYTES", 10**4)
    assert len(read(tmp_path, "a.zip", zipped({f"{n}.txt": "x" * 10**6 for n in range(2)}))) == 2
    with pytest.raises(ValueError, match="200 times its size"):
        read(tmp_path, "a.zip", zipped({f"{n}.txt": "x" * 10**6 for n in range(4)}))
    with pytest.raises(ValueError, match="limit for a workbook"):
        read(tmp_path, "a.xlsx", FILES["book.xlsx"])


@pytest.mark.parametrize("name", ["a.csv", "a.json", "columns.json", "a.jsonl.gz", "a.zip"])
def test_memory_stays_flat_at_ten_times_the_data(tmp_path, name):
    def peak(count):
        frame = pandas.DataFrame({"text": [f"{number} " + "word " * 4000 for number in range(count)]})
        content = {
            "a.csv": lambda: frame.to_csv(),
            "a.json": lambda: frame.to_json(orient="table"),
            "columns.json": lambda: frame.to_json(),
            "a.jsonl.gz": lambda: gzip.compress(frame.to_json(orient="records", lines=True).encode(), 1),
            "a.zip": lambda: zipped({"a.csv": frame.to_csv()}),
        }[name]()
        source = Source(str(write(tmp_path / name, content)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in Documents(source, DataOptions(), None)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) < 1.2 * peak(200)


def test_a_saved_dataset_is_read_without_its_caches_and_by_its_splits(tmp_path):
    splits = {"train": datasets.Dataset.from_list(ROWS), "validation": datasets.Dataset.from_list([{"text": "held"}])}
    datasets.DatasetDict(splits).save_to_disk(tmp_path / "saved", num_shards={"train": 2, "validation": 1})
    datasets.load_from_disk(tmp_path / "saved/train").map(lambda row: row)
    assert contents(tmp_path / "saved") == contents(tmp_path / "saved/train") == TEXTS
    held_out = Documents(Source(str(tmp_path / "saved"), split="validation"), DataOptions(), None)
    assert [document.content for document in held_out] == ["held"]
