"""The models and batch shapes that are modelled, and training one of them for two steps under a `Recorder`."""

import contextlib
import dataclasses
import functools
import gc
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
import transformers
from accelerate import init_empty_weights
from accelerate.state import AcceleratorState
from torch import Tensor, nn

from bench.non_private import WithoutPrivacy
from hf_flashdp import DPTrainer, PrivacyArguments
from hf_flashdp.clipping.input_layouts import InputLayouts
from standin.device import Device

from .recorder import Recorder
from .replay import Event


def _llama(width: int, inner: int, layers: int, heads: int, **more: Any) -> dict[str, Any]:
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": layers}
    return {"model_type": "llama", "vocab_size": 32000, "num_attention_heads": heads} | sizes | more


_LLAMA_1B = _llama(2048, 8192, 16, 32, num_key_value_heads=8, vocab_size=128256, tie_word_embeddings=True)
MODELS = {
    "gpt2": {"model_type": "gpt2"},
    "gpt2-large": {"model_type": "gpt2", "n_embd": 1280, "n_layer": 36, "n_head": 20},
    "llama-134m": _llama(768, 2048, 12, 12),
    "llama-1b": _LLAMA_1B,
    "lora-1b": _LLAMA_1B,
    "llama-7b-width": _llama(4096, 11008, 16, 32),  # 16 layers, which fit in 80 GB
    "tiny": _llama(512, 1024, 2, 8, vocab_size=8192, tie_word_embeddings=True),
}
CONTENDERS = ("stock", "without privacy", "private")
ACCUMULATION = 8


@dataclasses.dataclass(frozen=True)
class Workload:
    model: str
    micro_batch: int
    length: int

    @classmethod
    def parse(cls, text: str) -> "Workload":
        found = re.fullmatch(r"(.+)-([1-9]\d*)x([1-9]\d*)", text)
        if not found or found[1] not in MODELS:
            raise ValueError(f"'{text}' is not MODEL-RECORDSxTOKENS, with a model among {', '.join(MODELS)}.")
        return cls(found[1], int(found[2]), int(found[3]))

    @property
    def tokens_per_step(self) -> int:
        return ACCUMULATION * self.micro_batch * self.length


def record(workload: Workload, contender: str) -> list[Event]:
    """The events from the end of the first step to the end of the second, in bf16 autocast with fused AdamW."""
    gc.collect()
    AcceleratorState._reset_state(True)
    os.environ.pop("ACCELERATE_MIXED_PRECISION", None)
    recorder = Recorder(is_real=contender != "stock")
    with (
        mock.patch.object(Device, "current", recorder),
        _model(workload.model, recorder) as model,
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(sys.stderr),
    ):
        trainer = _trainer(workload, contender, model, folder)
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.add_callback(recorder)
        try:
            trainer.train()
        finally:
            sys.setprofile(None)
    return recorder.events


def _trainer(workload: Workload, contender: str, model: nn.Module, folder: str) -> transformers.Trainer:
    ids = torch.randint(model.config.vocab_size, (workload.micro_batch * ACCUMULATION, workload.length))
    args = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=workload.micro_batch,
        gradient_accumulation_steps=ACCUMULATION,
        bf16=True,
        optim="adamw_torch_fused",
        max_grad_norm=0,
        max_steps=2,
        save_strategy="no",
        logging_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    options = {"model": model, "args": args, "train_dataset": [{"input_ids": row, "labels": row} for row in ids]}
    if contender == "stock":
        return transformers.Trainer(**options)
    privacy = PrivacyArguments(noise_multiplier=1.0, target_delta=1e-5)
    return DPTrainer(**options, privacy_args=privacy, callbacks=[] if contender == "private" else [WithoutPrivacy()])


@contextlib.contextmanager
def _model(name: str, recorder: Recorder) -> Iterator[nn.Module]:
    """The model at full depth. At start-up, data passes only through its first block, which alone has real weights."""
    config = transformers.AutoConfig.for_model(**MODELS[name], use_cache=False)
    with init_empty_weights():
        model = transformers.AutoModelForCausalLM.from_config(config, attn_implementation="sdpa")
    blocks = next(module for module in model.modules() if isinstance(module, nn.ModuleList))
    later = blocks[1:]
    unused, bypassed, forward = set(later.modules()), set(later), type(later[0]).forward
    for module in model.modules():
        for attribute, empty in list(module.named_parameters(recurse=False)):
            values = torch.zeros(empty.shape, device="cuda")
            if values.ndim == 1:
                values.add_(attribute == "weight")
            elif module not in unused:
                values.normal_(0, 0.02)
            setattr(module, attribute, nn.Parameter(values))
    model.cuda().tie_weights()
    if name.startswith("lora"):
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=16, target_modules="all-linear", task_type="CAUSAL_LM"))

    @functools.wraps(forward)
    def bypass(block: nn.Module, hidden: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return hidden if recorder.is_real and block in bypassed else forward(block, hidden, *args, **kwargs)

    # A real run has no bypass. So DPTrainer is told that this is no foreign code, and that the layers which its check
    # did not reach are laid out as the first block's.
    twins = {one: twin for block in later for one, twin in zip(block.modules(), blocks[0].modules(), strict=True)}
    fits = InputLayouts.fits

    def fits_as_twin(layouts: InputLayouts, place: tuple, *args: Any) -> bool:
        return fits(layouts, (twins.get(place[0], place[0]), *place[1:]), *args)

    with (
        mock.patch.object(type(later[0]), "forward", bypass),
        mock.patch.object(InputLayouts, "fits", fits_as_twin),
        mock.patch("hf_flashdp.run.checked_clipper.foreign_code", lambda _: None),
        # At full size the interpreter would take hours over the kernels' self-test, which is no part of a step.
        mock.patch("hf_flashdp.run.checked_clipper.warm_up", lambda *_: None),
        mock.patch("flashdp_kernels.selftest.failure_of", lambda *_: None),
    ):
        yield model
