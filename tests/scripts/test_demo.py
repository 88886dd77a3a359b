"""`make demo` prints what the README says that it does, and nothing stray."""

import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_demo_learns_and_prints_the_readmes_figures(tmp_path):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, ROOT / "scripts/demo.py"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, stderr=subprocess.STDOUT, text=True)
    shown = re.search(r"prints, in part:\n\n```\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    for line in shown.splitlines():
        if not line.startswith(("{", "Held-out")):  # those follow the noise
            assert line.removesuffix(" ...") in output
    before, after = map(float, re.search(r"loss: ([\d.]+) before, ([\d.]+) after", output).groups())
    assert after < before / 2
    assert not re.search(r"\[transformers\]|\wWarning|may learn little|Loading weights", output), output
