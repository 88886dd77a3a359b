"""The public names, and the direction of imports."""

import ast
import pkgutil

import hf_flashdp
from tests.helpers import ROOT


def imports(folder):  # or a module
    for path in (ROOT / folder).rglob("*.py") if (ROOT / folder).is_dir() else [ROOT / f"{folder}.py"]:
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) - node.level + 1] if node.level else ()
                yield from (".".join(filter(None, (*base, node.module, alias.name))) for alias in node.names)


def test_the_released_names_are_all_there():
    released = {"DPCallback", "DPSFTTrainer", "DPTrainer", "PrivacyArguments"}
    released |= {"epsilon_spent", "noise_multiplier_for", "register_rule"}
    assert set(hf_flashdp.__all__) == released and all(callable(getattr(hf_flashdp, name)) for name in released)


def test_imports_run_one_way():
    parts = [part.name for part in pkgutil.iter_modules([ROOT / "hf_flashdp/privacy"])]
    assert "accounting" in parts
    for folder in ("kernels", *(f"hf_flashdp/privacy/{part}" for part in ("__init__", *parts))):
        others = [name for name in imports(folder) if not name.startswith(folder.replace("/", ".") + ".")]
        assert not [name for name in others if name.startswith(("hf_flashdp", "transformers"))]
    for folder, allowed in (("clipping", ("clipping", "privacy")), ("parallel", ("parallel", "clipping", "privacy"))):
        names = list(imports(f"hf_flashdp/{folder}"))
        assert {name.split(".")[1] for name in names if name.startswith("hf_flashdp.")} <= set(allowed)
        assert not [name for name in names if "Trainer" in name]
    assert not (ROOT / "kernels/__init__.py").exists()
