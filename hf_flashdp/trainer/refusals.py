"""Trainer settings and subclasses that would void the guarantee, each with its way out."""

import inspect
import os
from collections.abc import Container, Iterator, Mapping
from typing import Any

import torch
from torch import nn
from transformers import Adafactor, Trainer, TrainingArguments

from ..arguments import PrivacyArguments
from ..run.refusals import collator_problems, dataset_problems, model_problems
from .attributes import overriders

Given = Mapping[str, Any]
_SAMPLING = (
    "chooses which records are trained on, and the guarantee needs Poisson sampling. Remove the override. If the "
    "class is a library's, train its model with PrivateRun, on a compute_loss for one record."
)
_LOOP = "takes the steps in a way that hf_flashdp does not know. For a loop of your own, use PrivateRun."
_OVERRIDES = {
    "get_train_dataloader": _SAMPLING,
    "_get_train_sampler": _SAMPLING,
    "get_batch_samples": _SAMPLING,
    "_inner_training_loop": _LOOP,
    "_run_epoch": _LOOP,
    "floating_point_ops": "would log a count that depends on the data. Remove the override.",
}
# DPTrainer must have the last word in these, so a class that comes after it in the bases cannot have its own.
_OURS_LAST = ("training_step", "save_model", "log")
KNOWN_TRL = ("SFTTrainer", "DPOTrainer", "RewardTrainer")
_GENERATING = ("GRPO", "RLOO", "Online", "Distillation", "GKD", "GOLD", "PPO", "XPO", "NashMD", "GMPO", "SDFT", "SDPO")


def problems(
    kind: type, own: type, model: nn.Module | None, args: TrainingArguments, privacy: PrivacyArguments, given: Given
) -> Iterator[str]:
    """Yield every reason to refuse a trainer. `given` holds its arguments before it is built, then its attributes."""
    yield from class_problems(kind, own, given)
    yield from argument_problems(args, privacy)
    yield from dataset_problems(given.get("train_dataset"))
    yield from collator_problems(given.get("data_collator"))
    if isinstance(model, nn.Module):
        yield from model_problems(model)
        yield from optimizer_problems(model, given.get("optimizer") or given.get("optimizers", [None])[0])
    if given.get("is_model_parallel") or (getattr(model, "tp_size", None) or 1) > 1:
        yield "the model is spread over devices by device_map or tensor parallelism. Use fsdp=True or pipeline_stages."


def class_problems(trainer: type, own: type, attributes: Container[str] = ()) -> Iterator[str]:
    """Yield the reasons to refuse a class. `own` is the one whose versions of Trainer's methods are safe."""
    order = trainer.__mro__
    later = order[order.index(own) + 1 :] if own in order else ()
    trl = [kind for kind in order if kind.__module__.startswith("trl.") and not kind.__name__.endswith("BaseTrainer")]
    if unknown := [kind for kind in trl if issubclass(kind, Trainer) and kind.__name__ not in KNOWN_TRL]:
        yield _why_not(unknown[0])
        return
    for method, problem in _OVERRIDES.items():
        for owner in overriders(trainer, method, own, attributes):
            yield f"{owner.__name__} overrides {method}, which {problem}"
    for owner in overriders(trainer, "training_step", own, attributes):
        code = getattr(inspect.unwrap(vars(owner).get("training_step", len)), "__code__", None)
        if code and "training_step" not in code.co_names:
            yield (
                f"{owner.__name__} overrides training_step and does not call the one that it inherits, so it would "
                "step without clipping or noise. Move its loss into compute_loss, which sees one record at a time."
            )
    for kind in later:
        is_overriding = any(kind in overriders(trainer, method, own) for method in _OURS_LAST)
        if is_overriding or kind in trl:
            yield (
                f"{kind.__name__} comes after DPTrainer among the bases, where its compute_loss, training_step or "
                f"logging would be skipped or go unwatched. Use make_private({kind.__name__})."
            )


def _why_not(kind: type) -> str:
    names = " ".join(base.__name__ for base in kind.__mro__)
    if "KTO" in names:
        return (
            f"{kind.__name__} pairs each prompt with another record's answer to estimate its KL term, so one record "
            "moves the others' gradients. Train on pairs of answers with DPDPOTrainer."
        )
    if any(word in names for word in _GENERATING):
        return (
            f"{kind.__name__} generates answers for a batch of prompts outside the private step, and chooses, repeats "
            "and scores records itself. Train privately on fixed answers, with DPSFTTrainer or DPDPOTrainer."
        )
    return (
        f"{kind.__name__} may choose, mix or log records in a way that hf_flashdp does not know. Of TRL's trainers, "
        f"use {', '.join(KNOWN_TRL)}; or write its loss for one record as the compute_loss of a DPTrainer."
    )


def argument_problems(args: TrainingArguments, privacy: PrivacyArguments) -> Iterator[str]:
    if args.deepspeed or os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true":
        yield "DeepSpeed reduces and applies gradients before any noise is added. To shard the model, use fsdp=True."
    if args.parallelism_config is not None or any(
        os.environ.get(name, "").lower() == "true"
        for name in ("ACCELERATE_USE_PARALLELISM_CONFIG", "ACCELERATE_USE_MEGATRON_LM")
    ):
        yield (
            "tensor, context and sequence parallelism (parallelism_config) split one record's gradient over "
            "processes. Use fsdp=True or pipeline_stages instead."
        )
    if args.n_gpu > 1:
        yield (
            f"this process sees {args.n_gpu} GPUs, and nn.DataParallel would bypass clipping. Use them all with "
            f"`accelerate launch --num_processes {args.n_gpu} your_script.py`, or one with CUDA_VISIBLE_DEVICES=0."
        )
    if (args.accelerator_config.gradient_accumulation_kwargs or {}).get("num_steps", 1) != 1:
        yield "accelerator_config sets num_steps, which the batch size leaves out. Use gradient_accumulation_steps."
    optimizer = str(getattr(args.optim, "value", args.optim))
    if "lomo" in optimizer or "layerwise" in optimizer:
        yield f"optim='{optimizer}' steps inside backward, before the noise. Use another, such as 'adamw_torch'."
    if getattr(args, "train_sampling_strategy", "random") == "sequential":
        yield "train_sampling_strategy='sequential' fixes an order, and the guarantee needs Poisson sampling. Unset it."
    raw = {
        "include_num_input_tokens_seen": args.include_num_input_tokens_seen not in ("no", False),
        "skip_memory_metrics=False": not args.skip_memory_metrics,
        "debug": bool(args.debug),
    }
    for name, is_set in raw.items():
        if is_set and not privacy.log_raw_train_metrics:
            yield f"{name} logs figures that depend on the data, without noise. Unset it, or set log_raw_train_metrics."


def optimizer_problems(model: nn.Module, optimizer: torch.optim.Optimizer | None) -> Iterator[str]:
    known = set(model.parameters())
    held = (parameter for group in getattr(optimizer, "param_groups", ()) for parameter in group["params"])
    if any(parameter.requires_grad and parameter not in known for parameter in held):
        yield "the optimizer holds a parameter that is not the model's, and would get no noise. Add it to the model."


def precision_problems(model: nn.Module, optimizer: torch.optim.Optimizer) -> Iterator[str]:
    inner = getattr(optimizer, "optimizer", optimizer)  # accelerate wraps it
    is_safe = isinstance(inner, torch.optim.SGD | Adafactor) or type(inner).__module__.startswith("bitsandbytes.")
    if not is_safe and any(p.requires_grad and p.dtype == torch.float16 for p in model.parameters()):
        yield (
            f"the trainable weights are float16, in which the state of {type(inner).__name__} underflows, and they "
            "would turn to NaN. Load the model with dtype=torch.float32, and set fp16=True or bf16=True for speed."
        )
