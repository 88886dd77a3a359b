"""What every stage is given, and the random models and records that they train."""

import json
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoConfig, AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments

Row = dict[str, Tensor]


def padded(rows: list[Row]) -> Row:
    fillings = {"input_ids": 0, "labels": -100}
    return {key: pad_sequence([row[key] for row in rows], True, filling) for key, filling in fillings.items()}


@dataclass(frozen=True)
class Stage:
    """A stage passes if it notes `passed=True` and ends without an error. It may note a `summary` to print."""

    folder: Path
    is_rehearsal: bool
    repeats_until: float
    text: Path | None

    @property
    def device(self) -> torch.device:
        return torch.device("cpu") if self.is_rehearsal else torch.device("cuda", 0)

    def note(self, **results: object) -> None:
        with (self.folder / "results").open("a") as file:
            file.write(json.dumps(results) + "\n")

    def has_time_for(self, seconds: float) -> bool:
        return time.time() + seconds < self.repeats_until

    def synchronize(self) -> None:
        if not self.is_rehearsal:
            torch.cuda.synchronize()

    def model(self, sizes: dict[str, Any]) -> nn.Module:
        torch.manual_seed(0)
        config = AutoConfig.for_model(**sizes, bos_token_id=0, eos_token_id=0, use_cache=False)
        with self.device:  # a CPU takes long to draw a billion weights
            return AutoModelForCausalLM.from_config(config, attn_implementation="sdpa")

    def small_model(self, kind: str) -> nn.Module:
        """Without dropout, and with an odd vocabulary."""
        width, layers = (16, 1) if self.is_rehearsal else (256, 2)
        sizes = {"model_type": kind, "hidden_size": width, "num_hidden_layers": layers, "vocab_size": 16 * width + 3}
        sizes["num_attention_heads"] = max(2, width // 64)
        if kind == "gpt2":
            return self.model(sizes | {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0})
        return self.model(sizes | {"intermediate_size": 3 * width, "num_key_value_heads": max(1, width // 128)})

    def train(
        self,
        model: nn.Module,
        rows: Sequence[Row],
        privacy: dict[str, Any] | None,
        callbacks: list[TrainerCallback],
        collator: Callable[[list[Row]], Row] = padded,
        **options: Any,
    ) -> Any:
        """Gives the trainer, which is the stock one if there is no `privacy`."""
        quiet = {"save_strategy": "no", "logging_strategy": "no", "report_to": "none", "disable_tqdm": True}
        with tempfile.TemporaryDirectory() as folder:
            args = TrainingArguments(folder, max_grad_norm=0, use_cpu=self.is_rehearsal, **quiet, **options)
            if privacy is None:
                trainer = Trainer(model, args, collator, rows, callbacks=callbacks)
            else:
                settings = PrivacyArguments(**{"noise_multiplier": 1.0, "dp_backend": self.triton} | privacy)
                trainer = DPTrainer(model, args, collator, rows, callbacks=callbacks, privacy_args=settings)
            trainer.train()
        return trainer

    @property
    def triton(self) -> str:
        """`dp_backend`. On a GPU, "triton" would stop at a kernel that fails, and "auto" goes on with the others."""
        return "triton" if self.is_rehearsal else "auto"


def random_rows(model: nn.Module, lengths: Sequence[int]) -> list[Row]:
    ids = torch.randint(1, model.config.vocab_size, (sum(lengths),), generator=torch.Generator().manual_seed(0))
    return [{"input_ids": row, "labels": row} for row in ids.split(list(lengths))]
