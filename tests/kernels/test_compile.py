import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "sm_100", "gfx942"])
def test_every_kernel_compiles_to_sound_code(target):
    result = subprocess.run(
        [sys.executable, ROOT / "scripts/compile_kernels.py", target], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    sources = "".join(path.read_text() for path in (ROOT / "kernels/flashdp_kernels/triton_backend").glob("*.py"))
    kernels = set(re.findall(r"^def (\w+_kernel)\(", sources, re.MULTILINE)) - {"key_stream_kernel"}
    assert set(re.findall(r"\w+_kernel", result.stdout)) == ({"add_noise_kernel"} if target == "sm_75" else kernels)
