"""Each contender is a function (workload, folder, pacer) that trains, pausing at the pacer after each step."""

import os
import warnings
from functools import partial

from transformers import Trainer, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments

from . import peers
from .non_private import AlternatingTrainer, NonPrivateTrainer


def _model(workload, lora):
    if not lora:
        return workload.build()
    from peft import LoraConfig, get_peft_model

    return get_peft_model(workload.build(), LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"))


def stock(workload, folder, pacer, lora=False):
    args = TrainingArguments(**workload.arguments(folder))
    Trainer(_model(workload, lora), args, train_dataset=workload.records(), callbacks=[pacer]).train()


def ours(workload, folder, pacer, lora=False, trainer=DPTrainer, layout="data", **privacy):
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    stages = processes if layout == "pipeline" else 1
    arguments = workload.arguments(folder)
    arguments["gradient_accumulation_steps"] *= stages  # the same records in a step under every layout
    warnings.filterwarnings("ignore", "noise_multiplier=0")
    trainer(
        _model(workload, lora),
        TrainingArguments(**arguments, fsdp=True if layout == "fsdp" else None),
        train_dataset=workload.records(processes),
        callbacks=[pacer],
        privacy_args=PrivacyArguments(noise_multiplier=float(trainer is not NonPrivateTrainer), **privacy),
        pipeline_stages=stages,
    ).train()


CONTENDERS = {
    "stock": stock,
    "private": ours,
    "same-head": partial(ours, trainer=NonPrivateTrainer),
    "flat": partial(ours, clipping="flat"),
    "adaptive": partial(ours, clipping="adaptive"),
    "stock-lora": partial(stock, lora=True),
    "private-lora": partial(ours, lora=True),
    "opacus-hooks": partial(peers.opacus, ghost=False),
    "opacus-ghost": partial(peers.opacus, ghost=True),
    "opake": peers.opake,
    **{layout: partial(ours, layout=layout, trainer=AlternatingTrainer) for layout in ("data", "pipeline", "fsdp")},
}
