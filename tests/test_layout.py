"""The public names, and what `make lint`'s import contracts cannot express."""

import ast
import io
import tokenize

import hf_flashdp
from tests.helpers import ROOT


def test_the_released_names_are_all_there():
    released = {"DPCallback", "DPDPOTrainer", "DPSFTTrainer", "DPSeq2SeqTrainer", "DPTrainer", "PrivacyArguments"}
    released |= {"PrivateRun", "epsilon_spent", "make_private", "noise_multiplier_for", "register_rule", "synthesize"}
    assert set(hf_flashdp.__all__) >= released
    assert all(callable(getattr(hf_flashdp, name)) for name in hf_flashdp.__all__)


def test_the_released_module_paths_still_import():
    from hf_flashdp.arguments import PrivacyArguments
    from hf_flashdp.trainer import DPTrainer

    assert (DPTrainer, PrivacyArguments) == (hf_flashdp.DPTrainer, hf_flashdp.PrivacyArguments)


def test_only_the_trainer_folder_imports_a_trainer_or_trl():
    for path in (ROOT / "hf_flashdp").rglob("*.py"):
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        names = [f"{node.module}.{alias.name}" for node in imports if not node.level for alias in node.names]
        assert path.parent.name == "trainer" or not [name for name in names if name.endswith("Trainer")], path
    assert not (ROOT / "kernels/__init__.py").exists()


def test_the_core_can_be_read_in_an_afternoon():
    """In tokens of code, so that explanations and short lines are free."""
    sources = [ast.unparse(ast.parse(path.read_text())) for path in (ROOT / "hf_flashdp/core").rglob("*.py")]
    tokens = [token for source in sources for token in tokenize.generate_tokens(io.StringIO(source).readline)]
    assert sum(bool(token.string.strip()) for token in tokens) < 15_000


def test_every_class_says_what_it_is():
    for path in (ROOT / "hf_flashdp").rglob("*.py"):
        classes = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef)]
        assert [node.name for node in classes if not ast.get_docstring(node)] == [], path
