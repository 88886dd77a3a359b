"""Each contender is a function (workload, folder, pacer) that trains, pausing at the pacer after each step."""

import os
from functools import partial

from transformers import Trainer, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments

from . import own_models, peers, preferences
from .non_private import WithoutPrivacy


class OwnLossTrainer(DPTrainer):
    """A subclass with its own `compute_loss` takes the vectorised path, as a model that is not on the list does."""

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs)
        return (outputs.loss, outputs) if return_outputs else outputs.loss


def _model(workload, lora):
    if not lora:
        return workload.build()
    from peft import LoraConfig, get_peft_model

    return get_peft_model(workload.build(), LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"))


def stock(workload, folder, pacer, lora=False):
    args = TrainingArguments(**workload.arguments(folder))
    Trainer(_model(workload, lora), args, workload.collator(), workload.records(), callbacks=[pacer]).train()


def ours(workload, folder, pacer, lora=False, trainer=DPTrainer, layout="data", callbacks=(), **privacy):
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    stages = processes if layout == "pipeline" else 1
    arguments = workload.arguments(folder)
    arguments["gradient_accumulation_steps"] *= stages  # the same records in a step under every layout
    trainer(
        _model(workload, lora),
        TrainingArguments(**arguments, fsdp=True if layout == "fsdp" else None),
        data_collator=workload.collator(),
        train_dataset=workload.records(processes),
        callbacks=[pacer, *callbacks],
        privacy_args=PrivacyArguments(noise_multiplier=1.0, **privacy),
        pipeline_stages=stages,
    ).train()


CONTENDERS = {
    "stock": stock,
    "private": ours,
    "same-head": partial(ours, callbacks=[WithoutPrivacy()]),
    "vectorised": partial(ours, trainer=OwnLossTrainer),
    "flat": partial(ours, clipping="flat"),
    "adaptive": partial(ours, clipping="adaptive"),
    "stock-lora": partial(stock, lora=True),
    "private-lora": partial(ours, lora=True),
    "opacus-hooks": partial(peers.opacus, ghost=False),
    "opacus-ghost": partial(peers.opacus, ghost=True),
    "opake": peers.opake,
    "private-loop": own_models.private_loop,
    "opacus-loop-hooks": partial(own_models.opacus_loop, ghost=False),
    "opacus-loop-ghost": partial(own_models.opacus_loop, ghost=True),
    "trl-dpo": partial(preferences.dpo, private=False),
    "private-dpo": partial(preferences.dpo, private=True),
    **{
        layout: partial(ours, layout=layout, callbacks=[WithoutPrivacy(alternating=True)])
        for layout in ("data", "pipeline", "fsdp")
    },
}
