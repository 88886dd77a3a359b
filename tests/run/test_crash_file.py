"""Compiled code may print a record, so its output stays off the screen. It must be kept if it explains a crash."""

import os
import re
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from hf_flashdp.run import crash_file
from tests.helpers import ROOT, make_trainer, records, tiny

ABORTS = """
import os, resource, sys
from tests.helpers import make_trainer, transformers
def collate(rows):
    os.write(2, b"terminate called after reading Jane Doe")
    os.abort()
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
make_trainer(sys.argv[1], data_collator=collate).train()
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    crash_file._path.cache_clear()
    yield folder
    crash_file._path.cache_clear()


@pytest.mark.slow
def test_an_abort_in_a_step_leaves_its_cause_in_the_private_file_that_was_named(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", ABORTS, tmp_path / "out"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    pattern = Path(re.search(r"the cause will be in (\S+)\. .*private", done.stderr)[1])
    (file,) = pattern.parent.glob(pattern.name)
    assert done.returncode < 0 and "Jane Doe" not in done.stdout + done.stderr
    assert "Jane Doe" in file.read_text() and "in collate" in file.read_text()
    assert file.parent == tmp_path and stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.slow
def test_what_printf_keeps_in_its_buffer_never_reaches_the_screen():
    script = """
import ctypes
from hf_flashdp.run.scope import private_scope
with private_scope():
    ctypes.CDLL(None).printf(b"Jane Doe")
"""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert "Jane Doe" not in done.stdout + done.stderr


def printing(error):
    def hook(_, inputs):
        if inputs[0].shape[1] == 21:  # a real record
            os.write(2, b"Assertion `index < size` failed")
            if error:
                raise error

    model = tiny()
    model.transformer.ln_f.register_forward_pre_hook(hook)
    return model


def test_an_error_after_an_assertion_names_the_file_and_a_later_run_leaves_it(tmp_path, temporary, capfd):
    with pytest.raises(RuntimeError, match="device-side assert") as raised:
        make_trainer(tmp_path / "one", printing(RuntimeError("device-side assert")), records([21] * 4)).train()
    make_trainer(tmp_path / "two").train()
    (file,) = temporary.glob("hf_flashdp-*")
    assert f"{file}. It may quote records" in raised.value.__notes__[-1] and "Assertion" in file.read_text()
    assert "Assertion" not in "".join(capfd.readouterr())


def test_a_clean_run_leaves_no_file_whatever_was_printed(tmp_path, temporary, capfd):
    make_trainer(tmp_path / "out", printing(None), records([21] * 4), args={"max_steps": 2}).train()
    assert not list(temporary.glob("hf_flashdp-*")) and capfd.readouterr().err.count("if this process crashes") == 1
