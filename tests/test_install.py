"""The package as users get it. Its dependencies come from the test environment."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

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


def test_every_lower_bound_is_the_version_that_the_oldest_environment_tests():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints-torch-2.9.txt").read_text().splitlines()[1:]
    tested = {name.lower(): Version(version) for name, version in (line.split("==") for line in lines)}
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    for requirement in map(Requirement, project["dependencies"] + extras):
        bounds = [Version(each.version).base_version for each in requirement.specifier if each.operator in (">=", "==")]
        assert [Version(bound) for bound in bounds] == [tested.pop(requirement.name.lower()) for _ in bounds], (
            requirement
        )
        if requirement.name == "torch":
            assert requirement.specifier.contains("2.9.0a0+145a3a7", prereleases=True)  # an NVIDIA container's
    assert tested == {}


def test_every_library_that_is_imported_is_declared():
    declared = (ROOT / "pyproject.toml").read_text().lower().replace("-", "_")
    sources = "".join(
        path.read_text() for folder in ("hf_flashdp", "kernels") for path in (ROOT / folder).rglob("*.py")
    )
    imported = set(re.findall(r"^ *(?:from (\w+)\S* import |import (\w+)\S*(?: as \w+)?$)", sources, re.MULTILINE))
    names = {first or second for first, second in imported} - sys.stdlib_module_names
    names -= {"_typeshed", "compression", "flashdp_kernels", "hf_flashdp"}
    renamed = {"yaml": "pyyaml", "sklearn": "scikit_learn"}
    assert len(names) > 15 and [name for name in names if f'"{renamed.get(name, name)}' not in declared] == []
