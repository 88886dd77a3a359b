"""What the command says about private data, and what it keeps to itself."""

import gzip
import json

import pytest

from hf_flashdp.cli import main
from tests.data.reading import TEMPLATE, lines, write

SECRET = "quillfeather"
CHAT = [{"role": "user", "content": SECRET}, {"role": "assistant", "content": "yes"}]
RAISING = "{{ raise_exception(messages[0].content) }}"
CARD = """---
configs: [{config_name: default, data_files: a.csv}]
dataset_info: {features: [{name: text, dtype: int64}]}
---
"""


@pytest.mark.parametrize(
    ("files", "options", "inspect_quotes_it"),
    [
        ({"a.csv": f"{SECRET},is ill\nbo,is well\n"}, [], True),
        ({"a.csv": f"text,{SECRET}\nx,y,z\n"}, [], False),
        ({"a.json": json.dumps({SECRET: "is ill"})}, [], True),
        ({"a.json": json.dumps({SECRET: [{"text": "x"}], "bo": [{"text": "y"}]})}, [], True),
        ({"a.jsonl": f'{{"text": {SECRET}}}'}, [], False),
        ({"a.jsonl": lines([{"text": "x", SECRET: 1}])}, ["--privacy_unit_column", "user"], True),
        ({"a.jsonl": lines([{"text": "x", "user": [SECRET]}])}, ["--privacy_unit_column", "user"], False),
        ({"a.jsonl": lines([{"messages": CHAT}])}, ["--chat_template", RAISING], True),
        ({"a.jsonl": lines([{"messages": [{"role": SECRET, "content": "x"}]}])}, ["--chat_template", TEMPLATE], True),
        ({"a.txt": "x", f"{SECRET}.pdf": "x"}, [], True),
        ({"a.txt": "x", f"b.{SECRET}": "x"}, [], True),
        ({f"{SECRET}/a.txt.gz": gzip.compress(b"x" * 99)[:-9]}, [], True),
        ({"a.parquet": SECRET, "b.xlsx": SECRET}, [], False),
        ({"a.csv": f"text\n{SECRET}\n", "README.md": CARD}, ["--dataset_name"], True),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_refusal_quotes_nothing(tmp_path, monkeypatch, flags, capfd, caplog, files, options, inspect_quotes_it):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "datasets")
    for name, content in files.items():
        write(tmp_path / "data" / name, content)
    is_dataset, folder = "--dataset_name" in options, str(tmp_path / "data")
    limit = ["--max_records_per_unit", "1"] * ("--privacy_unit_column" in options)
    capfd.readouterr()
    assert main(["train", *flags, *limit, *options, *["--train_file"] * (not is_dataset), folder]) == 2
    assert SECRET not in "".join(capfd.readouterr()) + caplog.text
    assert main(["inspect", "--tokenizer_name", flags[1], *options, folder]) == 2
    assert (SECRET in capfd.readouterr().err) == inspect_quotes_it


def test_train_says_how_it_read_the_data_and_only_inspect_counts_what_is_left_out(tmp_path, flags, capsys):
    rows = [f"{user};ask;tell\n" for user in ("1", "1.0", "P2", "p2 ", "3")] + ["4;ask;\n"] * 37
    rows += [f"5;{'a' * 20};b\n"] * 41 + [f"3;a;{'b' * 20}\n"] * 43
    path = str(write(tmp_path / "a.csv", "user;prompt;completion\n" + "".join(rows)))
    unit = ["--privacy_unit_column", "user"]
    assert main(["inspect", path, *unit, "--tokenizer_name", flags[1], "--block_size", "16"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in ("37 rows left out: blank", "41 rows left out: the prompt", "43 rows cut", "units: 3", "run together"):
        assert fact in shown
    train = ["train", *flags, "--train_file", path, *unit, "--max_records_per_unit", "2"]
    for _ in ("tokenising", "from the cache"):
        assert main(train) == 0
        said = capsys.readouterr().err
        (line,) = [line for line in said.splitlines() if "is read as" in line]
        assert all(fact in line for fact in ("CSV", "';'", "'prompt, completion'", "16 tokens", "value of 'user'"))
        assert "prompt_separator" in said and "left out" not in said
    assert json.loads((tmp_path / "out/privacy.json").read_text())["dataset_size"] == 3
    assert not any(b"left out" in file.read_bytes() for file in (tmp_path / "out").rglob("*.*"))
    assert main([*train, "--prompt_separator", ":"]) == 0 and "run together" not in capsys.readouterr().err


def test_no_unit_decides_who_else_is_in(flags, notes, capsys):
    train = ["train", *flags, "--train_file", notes, "--privacy_unit_column", "document", "--max_records_per_unit", "2"]
    assert main([*train, "--max_train_samples", "6"]) == 2
    assert "max_train_samples cannot go with privacy_unit_column" in capsys.readouterr().err
    assert main(train) == 0


@pytest.mark.parametrize("asking", [[], ["--do_eval"], ["--eval_on_start"], ["--eval_strategy", "EPOCH"]], ids=str)
def test_a_validation_split_is_evaluated_only_when_asked(tmp_path, flags, asking):
    write(tmp_path / "data/train.txt", "a\nb\nc\n"), write(tmp_path / "data/validation.txt", "held out\n")
    assert main(["train", *flags, "--dataset_name", str(tmp_path / "data"), *asking]) == 0
    assert any("eval_loss" in file.read_text() for file in (tmp_path / "out").rglob("*.json")) == bool(asking)


def test_validation_data_inside_the_training_folder_is_refused(tmp_path, flags, capsys):
    write(tmp_path / "data/a.txt", "a\nb\nc\n")
    held_out = write(tmp_path / "data/b.txt", "held out\n")
    train = ["train", *flags, "--train_file", str(tmp_path / "data"), "--validation_file"]
    assert main([*train, str(held_out)]) == 2 and "keep it out of the training folder" in capsys.readouterr().err
    assert main([*train, str(held_out.rename(tmp_path / "b.txt"))]) == 0
