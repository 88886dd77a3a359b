"""The stage that runs the main job: `hf-flashdp train` pre-trains GPT-2 on a text file, and `report` checks the folder.

There is no network to fetch GPT-2's tokenizer from, so one is learnt from the text. The text must therefore be public.
"""

import json
import math
import subprocess
import sys
from pathlib import Path

from tokenizers import ByteLevelBPETokenizer
from transformers import PreTrainedTokenizerFast

from .runner import ROOT
from .stage import Stage

_END = "<|endoftext|>"
_COMMON = {"model_type": "gpt2", "join_documents": True, "target_epsilon": 8, "logging_steps": 5, "save_strategy": "no"}
_FULL = {"block_size": 512, "per_device_train_batch_size": 16, "gradient_accumulation_steps": 2, "max_steps": 40}
_FULL |= {"learning_rate": 1e-3, "bf16": True}
_TINY = {"block_size": 16, "per_device_train_batch_size": 4, "max_steps": 4, "learning_rate": 1e-3, "use_cpu": True}
_TINY |= {"config_overrides": "n_layer=1,n_embd=16,n_head=2,n_positions=16,vocab_size=300"}


def train(stage: Stage) -> None:
    """On a GPU the held-out loss must fall. The last twentieth of the lines is held out."""
    files = [stage.text] if stage.text else sorted((ROOT / "docs").glob("*.md"))
    lines = [line for file in files for line in file.read_text(encoding="utf-8").splitlines(keepends=True)]
    lines = lines[:200] if stage.is_rehearsal else lines
    cut = len(lines) - math.ceil(len(lines) / 20)
    Path("train.txt").write_text("".join(lines[:cut]), encoding="utf-8")
    Path("held_out.txt").write_text("".join(lines[cut:]), encoding="utf-8")
    _learn_tokenizer("train.txt", 300 if stage.is_rehearsal else 50257).save_pretrained("tokenizer")
    recipe = _COMMON | (_TINY if stage.is_rehearsal else _FULL) | {"dp_backend": stage.triton}
    recipe |= {"train_file": "train.txt", "validation_file": "held_out.txt", "tokenizer_name": "tokenizer"}
    recipe |= {"cache_dir": "cache", "output_dir": "model"}
    Path("recipe.json").write_text(json.dumps(recipe))
    stage.note(text=[file.name for file in files], recipe=recipe)
    for command in (["train", "recipe.json"], ["report", "model"]):
        subprocess.run([sys.executable, "-m", "hf_flashdp", *command], check=True)
    results, report = (json.loads(Path("model", name).read_text()) for name in ("all_results.json", "privacy.json"))
    before, after = results["initial_eval_loss"], results["eval_loss"]
    stage.note(
        results=results,
        epsilon=report["epsilon"],
        summary=f"held-out loss {before:.3f} before and {after:.3f} after, at ε = {report['epsilon']:.3f}",
        passed=report["epsilon"] <= 8 and (math.isfinite(after) if stage.is_rehearsal else after < before),
    )


def _learn_tokenizer(file: str, most_tokens: int) -> PreTrainedTokenizerFast:
    learner = ByteLevelBPETokenizer()
    learner.train(file, vocab_size=most_tokens, special_tokens=[_END], show_progress=False)
    learner.save("tokenizer.json")
    return PreTrainedTokenizerFast(tokenizer_file="tokenizer.json", bos_token=_END, eos_token=_END)
