"""What Spark, Hive, Impala and Excel write."""

import codecs
import gzip
import io
import shutil
import zipfile

import openpyxl
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import dataset, feather, parquet

from hf_flashdp.data import unpacking
from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.rows import Row
from hf_flashdp.data.sources import Source
from tests.data.reading import contents, documents, lines, read, write

NOTES = ["The café is shut.", "A ladder is missing.", "All is well."]


@pytest.mark.parametrize("kind", [pyarrow.binary(), pyarrow.large_binary()], ids=str)
@pytest.mark.parametrize("name", ["a.parquet", "data.0.parq", "000000_0", "a.arrow"])
def test_text_stored_as_bytes_is_text_and_an_id_may_stay_bytes(tmp_path, name, kind):
    texts = pyarrow.array([note.encode() for note in NOTES], kind)
    save = feather.write_feather if name.endswith("arrow") else parquet.write_table
    save(pyarrow.table({"text": texts, "user": [b"\xff\x01", b"\xff\x02", b"\xff\x01"]}), tmp_path / name)
    first, second, third = found = documents(tmp_path / name, "user")
    assert [each.content for each in found] == NOTES and first.unit == third.unit != second.unit
    with pytest.raises(ValueError, match="row 1, has bytes in 'user' that are not text in UTF-8"):
        contents(tmp_path / name, text_column="user")


def test_a_chat_stored_as_bytes(tmp_path):
    parquet.write_table(pyarrow.table({"messages": [[{"role": b"user", "content": b"hi"}]]}), tmp_path / "a.parquet")
    assert contents(tmp_path / "a.parquet") == [[{"role": "user", "content": "hi"}]]


def partitioned(folder, users, format="parquet"):
    table = pyarrow.table({"text": NOTES, "day": [1, 1, 2], "user": users, "system": ["linux"] * 3})
    columns = ["day", "user", "system"]
    dataset.write_dataset(table, folder, format=format, partitioning=columns, partitioning_flavor="hive")
    return folder


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize("named", ["export", "export/*/*/*/part-*", "export.zip"])
def test_a_partition_may_hold_the_unit_or_the_prompt(tmp_path, named, format):
    users = ["a/b é", "c", "a/b é"]
    shutil.make_archive(tmp_path / "export", "zip", partitioned(tmp_path / "export", users, format))
    twin = write(
        tmp_path / "a.jsonl", lines({"text": note, "user": user} for note, user in zip(NOTES, users, strict=True))
    )
    options = {"prompt_column": "user", "completion_column": "text"}
    assert [each[1:] for each in documents(tmp_path / named, "User", **options)] == [
        each[1:] for each in documents(twin, "user", **options)
    ]


def test_a_null_partition_is_no_unit_and_a_partition_that_is_not_named_is_not_read(tmp_path):
    with pytest.raises(ValueError, match="has no value for 'user'"):
        documents(partitioned(tmp_path / "export", ["a", None, "b"]), "user")
    write(tmp_path / "other/system=linux/a.jsonl", lines([{"instruction": "do", "output": "ok"}]))
    assert documents(tmp_path / "other")[0].prompt == "do"


@pytest.mark.parametrize("format", ["parquet", "arrow"])
def test_whether_a_blank_row_is_read_does_not_depend_on_the_rows_beside_it(tmp_path, format):
    """A folder's column fills in a row that is blank in its file. One more note must add one record, not its batch."""
    counts = []
    for name, notes in (("without", []), ("with", ["one more"])):
        table = pyarrow.table({"text": ["a", *[None, ""] * 20, *notes], "ward": ["x", *["y"] * (40 + len(notes))]})
        dataset.write_dataset(table, tmp_path / name, format=format, partitioning=["ward"], partitioning_flavor="hive")
        counts.append(len(documents(tmp_path / name, prompt_column="text", completion_column="ward")))
    assert counts == [1, 2]


def test_a_files_own_column_comes_before_its_folders(tmp_path):
    path = write(tmp_path / "user=all/a.csv", "text,user\nx,1\ny,2\n")
    assert len({each.unit for each in documents(path, "user")}) == 2


def as_spark(rows, separator=","):
    """Spark quotes a field only if it must, and escapes only within quotes."""

    def field(text):
        must = any(each in text for each in (separator, '"', "\n"))
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' if must else text

    return "".join(separator.join(map(field, row)) + "\n" for row in [("id", "text", "day"), *rows])


@pytest.mark.parametrize("separator", [",", "\t"])
def test_sparks_quotes_are_read_without_a_flag(tmp_path, separator):
    notes = ['She said "no, not now" twice', 'A shelf of 12"', r"C:\notes", '"Yes"', 'Say "a"\nand\n"b" \\', "plain"]
    path = write(tmp_path / "a.csv", as_spark([(str(n), note, "x") for n, note in enumerate(notes)], separator))
    found = Documents(Source(str(path)), DataOptions(), None)
    assert [each.content for each in found] == notes and "--quoting backslash" in "".join(found.reading.notices)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text('a\\",\n ', max_size=8).map("a{}".format), min_size=1, max_size=4))
def test_any_text_survives_sparks_quoting(tmp_path_factory, notes):
    content = as_spark((str(n), note, note) for n, note in enumerate(notes))
    assert read(tmp_path_factory.getbasetemp(), "spark.csv", content, quoting="backslash") == notes


def test_a_backslash_before_a_standard_quote_stays_and_a_doubtful_one_is_refused(tmp_path):
    standard = 'id,text\n1,"C:\\dir\\"\n2,"say \\""a\\"" \\\\"\n3,"x \\""y\nz"\n'
    assert read(tmp_path, "a.csv", standard) == ["C:\\dir\\", 'say \\"a\\" \\\\', 'x \\"y\nz']
    with pytest.raises(ValueError, match=r"line 2, is a whole row if .* --quoting backslash"):
        read(tmp_path, "a.csv", 'id,text\n1,"12\\""\nand more"\n')


def workbook(path, shared, inline):
    """One column. openpyxl writes the frame, and its texts are replaced by XML as other programs write it."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.save(saved)
    cells = [f't="s"><v>{n}</v>' for n in range(len(shared))] + [f't="inlineStr"><is><t>{x}</t></is>' for x in inline]
    rows = "".join(f'<row r="{n}"><c r="A{n}" {cell}</c></row>' for n, cell in enumerate(cells, 1))
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    parts = {name: zipfile.ZipFile(saved).read(name).decode() for name in zipfile.ZipFile(saved).namelist()}
    parts["xl/worksheets/sheet1.xml"] = f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
    if "sharedStrings" not in parts["[Content_Types].xml"]:
        kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
        listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", listed)
    parts.pop("xl/sharedStrings.xml", None)
    if shared:
        parts["xl/sharedStrings.xml"] = f"<sst {space}>{''.join(f'<si><t>{x}</t></si>' for x in shared)}</sst>"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("is_shared", [True, False])
def test_excels_escapes_with_and_without_shared_strings(tmp_path, is_shared):
    meant = {"a_x000d__x000a_b": "a\nb", "a_x000A_b_x0009_c": "a\nb\tc", "_x005F_x000A_": "_x000A_"}
    meant |= {"_xD83D__xDE00_": "😀", "scan_x0041_": "scan_x0041_", "x005F_": "x005F_"}
    column = ["text", *meant]
    assert contents(workbook(tmp_path / "a.xlsx", *((column, []) if is_shared else ([], column)))) == [*meant.values()]


def write_sparse(path, count):
    """Two notes with `count` blank rows between them."""
    if path.suffix == ".parquet":
        parquet.write_table(pyarrow.table({"text": ["a", *[None, ""] * (count // 2), "b"]}), path)
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.active["A1"], book.active["A2"], book.active[f"A{count + 3}"] = "text", "a", "b"
        book.active["XFD2"].number_format = "0.0"
        book.save(path)
    elif path.suffix == ".csv":
        write(path, "\n,\nid,text\n1,a\n" + ",\n \n" * (count // 2) + "2,b")
    else:
        write(path, "a\n" + "\n \n" * (count // 2) + "b")


@pytest.mark.parametrize(("ending", "before"), [("txt", 1), ("csv", 4), ("parquet", 1), ("xlsx", 2)])
def test_a_run_of_blank_rows_is_counted_and_not_read_one_by_one(tmp_path, monkeypatch, ending, before):
    made, new = [], Row.__new__
    monkeypatch.setattr(Row, "__new__", lambda *args: made.append(1) or new(*args))
    write_sparse(path := tmp_path / f"a.{ending}", 100_000)
    first, second = found = Documents(Source(str(path)), DataOptions(), None)
    assert (first.content, second.content) == ("a", "b") and second.where.endswith(f" {before + 100_001},")
    assert found.reading.counts["rows left out: blank"] == 100_000 and len(made) < 1000


def test_blank_lines_within_quotes_are_text(tmp_path):
    note = "a\n\n,\n \n" + "\n" * 70_000 + "b"
    first, second = documents(write(tmp_path / "a.csv", f'id,text\n1,"{note}"\n2,c\n'))
    assert first.content == note and second.where.endswith(f" {note.count(chr(10)) + 3},")


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, None), (b"", "utf-8")])
def test_a_known_encoding_does_not_put_off_the_limit_on_unpacking(tmp_path, monkeypatch, mark, encoding):
    monkeypatch.setattr(unpacking, "ANY_EXPANSION_BYTES", 10**6)
    path = write(tmp_path / "a.txt.gz", gzip.compress(mark + b"a\n" * 10**6))
    with pytest.raises(ValueError, match="unpacks to more than"):
        next(iter(Documents(Source(str(path)), DataOptions(encoding=encoding), None)))


def test_json_is_read_to_the_depth_that_its_error_states(tmp_path):
    def nested(depth):
        return '{"text": "a", "more": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}"

    assert read(tmp_path, "a.jsonl", nested(500)) == ["a"]
    with pytest.raises(ValueError, match="500 levels"):
        read(tmp_path, "a.jsonl", nested(500_000))
