"""The package as users get it. Its dependencies come from the test environment."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT, tiny, tiny_tokenizer

# The editable install is taken off the path, and Triton is made to look absent, as on macOS.
SCRIPT = """
import sys
sys.path[:] = [entry for entry in sys.path if entry not in ({root!r}, {root!r} + "/kernels")]
sys.modules["triton"] = sys.modules["trl"] = sys.modules["peft"] = None
import flashdp_kernels, hf_flashdp
from hf_flashdp import *
from hf_flashdp.cli import main
assert all(module.__file__.startswith({site!r}) for module in (flashdp_kernels, hf_flashdp))
sys.exit(main("train configs/gpt2_wikitext.yaml --model_name_or_path base --train_file notes.txt --block_size 16 "
              "--gradient_accumulation_steps 1 --cache_dir cache".split()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_trains_outside_the_checkout_without_optional_packages(tmp_path, way):
    pip, site, source = [sys.executable, "-m", "pip"], tmp_path / "site", f"git+{ROOT.as_uri()}"
    if way == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--quiet", "--wheel-dir", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    subprocess.run([*pip, "install", "--no-deps", "--quiet", "--target", site, source], check=True)
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {
        "bin",
        "flashdp_kernels",
        "hf_flashdp",
    }
    tiny().save_pretrained(tmp_path / "base")
    tiny_tokenizer().save_pretrained(tmp_path / "base")
    (tmp_path / "notes.txt").write_text("all is well\n" * 8)
    script, environment = SCRIPT.format(root=str(ROOT), site=str(site)), os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "runs/gpt2_wikitext/privacy.json").is_file()
