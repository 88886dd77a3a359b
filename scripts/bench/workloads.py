"""What is trained: randomly initialised models on random tokens, since speed depends on shapes alone."""

import tempfile
from dataclasses import dataclass

import torch
from transformers import AutoConfig, AutoModelForCausalLM


def _llama(hidden, intermediate, layers, heads):
    return {
        "model_type": "llama",
        "hidden_size": hidden,
        "intermediate_size": intermediate,
        "num_hidden_layers": layers,
        "num_attention_heads": heads,
        "vocab_size": 32000,
    }


MODELS = {
    "tiny": {"model_type": "gpt2", "n_embd": 32, "n_layer": 2, "n_head": 2, "vocab_size": 128},
    "distilgpt2": {"model_type": "gpt2", "n_layer": 6},
    "gpt2": {"model_type": "gpt2"},
    "gpt2-no-dropout": {"model_type": "gpt2", "attn_pdrop": 0.0, "embd_pdrop": 0.0, "resid_pdrop": 0.0},
    "gpt2-medium": {"model_type": "gpt2", "n_embd": 1024, "n_layer": 24, "n_head": 16},
    "gpt2-large": {"model_type": "gpt2", "n_embd": 1280, "n_layer": 36, "n_head": 20},
    "llama-134m": _llama(768, 2048, 12, 12),
    "llama-0.5b": _llama(1280, 3456, 21, 20),
}


class Records(torch.utils.data.Dataset):
    """On a CPU the warm-up step only has to create the optimizer's state, so it gets short records."""

    warming_up = not torch.cuda.is_available()

    def __init__(self, ids):
        self.ids = ids

    def __len__(self):
        return len(self.ids)

    def __getitem__(self, index):
        row = self.ids[index, :8] if Records.warming_up else self.ids[index]
        return {"input_ids": row, "labels": row}


class Shape:
    """What every workload has: a `precision`, a `micro_batch` and an `accumulation`."""

    def collator(self):
        return None

    def arguments(self, folder):
        return {
            "output_dir": folder,
            "per_device_train_batch_size": self.micro_batch,
            "gradient_accumulation_steps": self.accumulation,
            "bf16": self.precision == "bf16",
            "fp16": self.precision == "fp16",
            "use_cpu": not torch.cuda.is_available(),
            "max_steps": 1000,
            "save_strategy": "no",
            "logging_strategy": "no",
            "report_to": "none",
            "disable_tqdm": True,
        }


@dataclass(frozen=True)
class Workload(Shape):
    model: str
    precision: str
    length: int
    micro_batch: int
    accumulation: int
    layers: int | None = None  # fewer than the model's own, for a run at reduced size

    @classmethod
    def parse(cls, text):
        """MODEL:PRECISION:T:MICRO_BATCH:ACCUMULATION[:LAYERS]"""
        model, precision, *numbers = text.split(":")
        if model not in MODELS or precision not in ("fp32", "bf16", "fp16"):
            raise ValueError(text)
        return cls(model, precision, *map(int, numbers))

    def __str__(self):
        model = self.model + (f" ({self.layers} layers)" if self.layers else "")
        return f"{model}, {self.precision}, T={self.length}, {self.micro_batch}×{self.accumulation}"

    def config(self):
        config = AutoConfig.for_model(**MODELS[self.model], bos_token_id=0, eos_token_id=0, use_cache=False)
        config.num_hidden_layers = self.layers or config.num_hidden_layers
        return config

    def build(self):
        torch.manual_seed(0)
        model = AutoModelForCausalLM.from_config(self.config())
        if not torch.cuda.is_available():
            return model
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # only a loaded model has Hub kernels
            model.save_pretrained(folder)
            return AutoModelForCausalLM.from_pretrained(folder)

    def records(self, replicas=1):
        """Exactly one batch, so that with q = 1 every contender processes the same records in every step."""
        shape = (self.micro_batch * self.accumulation * replicas, self.length)
        ids = torch.randint(self.config().vocab_size, shape, generator=torch.Generator().manual_seed(0))
        return Records(ids)
