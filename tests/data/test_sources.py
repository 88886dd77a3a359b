"""Which files a folder, a pattern or a dataset stands for."""

import shutil

import pytest

from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import MissingSplitError, Source
from tests.data.reading import contents, documents, write


def folder_of(path, *names):
    for name in names:
        write(path / name, f"{name} one\n{name} two\n")
    return path


def split(folder, name="train"):
    found = Documents(Source(dataset=str(folder), split=name), DataOptions(), None)
    return sorted({document.content.split()[0] for document in found})


def test_a_folder_a_pattern_and_an_archive_have_one_unit_for_each_text_file(tmp_path):
    notes = folder_of(tmp_path / "notes [old]", "ana.txt", "dev_patel.txt", "ward/ana.txt", ".hidden.txt", "README.md")
    (notes / "link.txt").symlink_to(notes / "ana.txt")
    (notes / "loop").symlink_to(notes)
    plain = folder_of(tmp_path / "plain", "a.txt", "b.txt", "c/a.txt")
    archives = [shutil.make_archive(tmp_path / "all", kind, plain) for kind in ("zip", "xztar")]
    for source in (notes, plain / "**/*.txt", plain / "*", plain / "**", *archives):
        units = [document.unit for document in documents(source, "document")]
        assert sorted(map(units.count, set(units))) == [2, 2, 2], source
    assert len({document.unit for document in documents(plain / "a.txt", "document")}) == 2


def test_a_file_of_an_unknown_format_is_not_passed_over(tmp_path):
    folder_of(tmp_path, "ana.txt", "bo.pdf")
    with pytest.raises(ValueError, match=r"file 2 is not in a format.*pattern"):
        contents(tmp_path)
    assert contents(tmp_path / "*.txt") == ["ana.txt one", "ana.txt two"]


@pytest.mark.parametrize(
    ("train", "validation"),
    [
        (["train.txt"], ["dev.txt"]),
        (["wiki.train.raw"], ["wiki.valid.raw"]),
        (["data/train-00000-of-00002-ab12.txt", "data/train-00001-of-00002-cd.txt"], ["data/validation-0-of-1.txt"]),
        (["train/ana.txt", "train/dev_patel.txt"], ["val/train_driver.txt"]),
    ],
    ids=str,
)
def test_a_dataset_folder_that_is_laid_out_in_splits(tmp_path, train, validation):
    folder_of(tmp_path, *train, *validation)
    assert (split(tmp_path), split(tmp_path, "validation")) == (train, validation)


@pytest.mark.parametrize("names", [["ana.txt", "dev_patel.txt"], ["dev_patel.txt", "train_driver.txt"]], ids=str)
def test_peoples_names_do_not_split_a_folder(tmp_path, names):
    with pytest.raises(ValueError, match="give it as --train_file"):
        split(folder_of(tmp_path, *names))
    assert len(contents(tmp_path)) == 4


def test_a_script_beside_the_splits_is_no_data(tmp_path):
    assert split(folder_of(tmp_path, "train.txt", "test.txt", "prepare.py", "stats.json")) == ["train.txt"]


def test_a_broken_link_is_named_by_its_number(tmp_path):
    (folder_of(tmp_path, "ana.txt") / "bo.txt").symlink_to("bo.txt")
    with pytest.raises(ValueError, match="file 2 is missing"):
        contents(tmp_path)


def test_a_dataset_folder_without_splits_is_all_training_data(tmp_path):
    assert split(folder_of(tmp_path, "ana.txt", "devon.txt")) == ["ana.txt", "devon.txt"]
    with pytest.raises(MissingSplitError):
        split(tmp_path, "validation")


@pytest.mark.parametrize("streaming", [False, True])
def test_a_card_with_configurations_is_left_to_datasets(tmp_path, monkeypatch, streaming):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    folder = folder_of(tmp_path / "set", "a.txt", "b.txt")
    write(folder / "README.md", "---\nconfigs:\n- config_name: default\n  data_files: b.txt\n---\n")
    found = Documents(Source(dataset=str(folder)), DataOptions(streaming=streaming), None)
    assert [document.content for document in found] == ["b.txt one", "b.txt two"]
