"""A save that fails or is killed at any file operation leaves the earlier model or the new one, whole."""

import errno
import itertools
import os
import random
import shutil
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from hf_flashdp import PrivacyArguments, PrivateRun
from hf_flashdp.cli import main
from hf_flashdp.spending import reader
from hf_flashdp.spending.lock import FolderInUseError, locked

OPERATIONS = ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir")


class Sharded(torch.nn.Linear):
    """Each of its files says which save wrote it."""

    def save_pretrained(self, folder):
        for name in self.files:
            (Path(folder) / name).parent.mkdir(exist_ok=True)
            (Path(folder) / name).write_text(self.label)

    def get_extra_state(self):
        return self.label


def two_steps(folder):
    model, rows = Sharded(2, 1), [torch.ones(2)] * 4
    loss = lambda model, row: model(row).sum()  # noqa: E731
    settings = {"batch_size": 2, "steps": 2, "compute_loss": loss, "checkpointed": {"model": model}}
    model.label = ""
    return model, PrivateRun(model, rows, PrivacyArguments(noise_multiplier=2.0), output_dir=folder, **settings)


def interrupted(save, folder, place, is_killed):
    """Runs `save` in a process whose file operation of that number goes wrong. Gives whether it was reached."""
    if not (child := os.fork()):
        count = itertools.count()

        def hook(event, arguments):
            is_ours = event in OPERATIONS and (folder.name in str(arguments[0]) or "/" not in str(arguments[0]))
            if is_ours and next(count) == place:
                if is_killed:
                    os._exit(1)
                raise OSError(errno.ENOSPC, "No space left on device")

        try:
            sys.addaudithook(hook)
            save()
        finally:
            os._exit(next(count) > place)
    return bool(os.waitpid(child, 0)[1])


def shards(count):
    return [f"model-{index:05}-of-{count:05}.safetensors" for index in range(1, count + 1)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("is_killed", [True, False])
@pytest.mark.parametrize("kind", ["shards", "an adapter after a model", "checkpoint"])
def test_an_interrupted_save_leaves_one_whole_model_with_its_own_statement(tmp_path, kind, is_killed):
    generator, folder = random.Random(is_killed), tmp_path / "the-run"
    model, run = two_steps(folder)
    files = {"old": [*shards(generator.randint(2, 3)), "config.json"]}
    files["new"] = [*shards(generator.randint(1, 3)), "config.json"] if kind == "shards" else ["a/adapter_model.bin"]
    save, target = (run.save_checkpoint, folder / "checkpoint-2") if kind == "checkpoint" else (run.save_model, folder)
    with run:
        for step in run:
            if step == 1 + (kind == "checkpoint"):
                model.label, model.files = "old", files["old"]
                save()
    model.label, model.files = "new", files["new"]
    shutil.copytree(folder, tmp_path / "before")
    found = []
    for place in itertools.count():
        was_reached = interrupted(save, folder, place, is_killed)
        statement = reader.checked(target)
        assert not reader.changed_files(target, statement)
        if kind == "checkpoint":
            found.append(torch.load(target / "run_state.pt")["states"]["model"]["_extra_state"])
        else:
            found.append({1: "old", 2: "new"}[statement.figures.steps])
            assert {(folder / name).read_text() for name in files[found[-1]]} == {found[-1]}
            assert set(statement.weights) == set(files[found[-1]]) - {"config.json"}
        if found[-1] == "new" and kind.startswith("an adapter"):
            assert reader.checked(folder / "_previous-1").figures.steps == 1
        if not was_reached:
            break
        shutil.rmtree(folder)
        shutil.copytree(tmp_path / "before", folder)
    assert found[-1] == "new" and found.count("old") > 10 and found.count("new") > 5


def test_a_plot_or_a_card_that_fails_costs_no_weights(tmp_path, capsys):
    model, run = two_steps(tmp_path)
    model.files = ["model.safetensors"]
    with mock.patch("hf_flashdp.report.card.write_statement", side_effect=RuntimeError("no card")):
        run.save_model()
    assert reader.checked(tmp_path).weights and "without its card" in capsys.readouterr().err


def test_report_names_edited_files_and_what_the_statement_does_not_cover(tmp_path, capsys):
    model, run = two_steps(tmp_path)
    model.files = ["model.safetensors"]
    run.save_model()
    (tmp_path / "README.md").write_text("mine")
    (tmp_path / "baseline").mkdir()
    (tmp_path / "baseline/model.safetensors").touch()
    assert main(["report", str(tmp_path)]) == 0
    page = capsys.readouterr().out
    assert "written: README.md." in page and "not covered by the statement: baseline." in page


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_file_is_the_lock_and_a_stale_one_is_named(tmp_path, code):
    with mock.patch("fcntl.flock", side_effect=OSError(code, "no flock")):
        with locked(tmp_path), locked(tmp_path):
            (lock,) = tmp_path.iterdir()
        assert not lock.exists()
        lock.write_text("1\nanother-node\n")
        with pytest.raises(FolderInUseError, match=f"delete {lock}"), locked(tmp_path):
            pass
        lock.unlink()
        with locked(tmp_path):
            assert lock.exists()
