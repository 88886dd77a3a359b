import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "sm_100", "gfx942"])
def test_every_kernel_compiles_to_sound_code(target):
    result = subprocess.run(
        [sys.executable, ROOT / "scripts/compile_kernels.py", target], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    for kernel in ("record_gradients", "add_products", "add_scaled", "cross_entropy", "add_noise"):
        assert f"{kernel}_kernel" in result.stdout
