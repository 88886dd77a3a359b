"""Trainer settings that would void the guarantee, each with its way out."""

import os
import warnings
from collections.abc import Iterator

import torch
from torch import nn
from transformers import Adafactor, DataCollatorWithFlattening, Trainer, TrainingArguments

from ..arguments import PrivacyArguments
from ..spending.budget import Sampling

_LAUNCH = "accelerate launch --num_processes {} your_script.py"
_SAMPLING = "chooses which records are trained on, and the guarantee needs Poisson sampling. Remove the override."
_OVERRIDES = {
    "get_train_dataloader": _SAMPLING,
    "_get_train_sampler": _SAMPLING,
    "get_batch_samples": _SAMPLING,
    "floating_point_ops": "would log a count that depends on the data. Remove the override.",
}


def refuse(problems: Iterator[str]) -> None:
    for problem in problems:
        raise ValueError(f"Cannot train privately: {problem}")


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
            f"`{_LAUNCH.format(args.n_gpu)}`, or one with CUDA_VISIBLE_DEVICES=0."
        )
    if args.auto_find_batch_size:
        yield "auto_find_batch_size retries steps and changes the sampling rate. Set the batch size yourself."
    if (args.accelerator_config.gradient_accumulation_kwargs or {}).get("num_steps", 1) != 1:
        yield "accelerator_config sets num_steps. Use gradient_accumulation_steps instead."
    if args.use_liger_kernel:
        yield "Liger kernels compute gradients without clipping. Unset use_liger_kernel: the head is fused already."
    if args.torch_compile or os.environ.get("ACCELERATE_DYNAMO_BACKEND", "no").lower() != "no":
        yield "torch_compile cannot trace per-record clipping. Turn it off."
    optimizer = str(getattr(args.optim, "value", args.optim))
    if "lomo" in optimizer or "layerwise" in optimizer:
        yield f"optim='{optimizer}' steps inside backward, before the noise. Use another, such as 'adamw_torch'."
    strategy = getattr(args, "train_sampling_strategy", "random")
    if strategy != "random" or getattr(args, "group_by_length", False):
        yield (
            f"train_sampling_strategy='{strategy}' (or group_by_length) is a sampler, and the guarantee needs Poisson "
            "sampling. Leave it at 'random': each draw is sorted by length anyway."
        )
    raw = {
        "include_num_input_tokens_seen": args.include_num_input_tokens_seen not in ("no", False),
        "skip_memory_metrics=False": not args.skip_memory_metrics,
        "debug": bool(args.debug),
    }
    for name, is_set in raw.items():
        if is_set and not privacy.log_raw_train_metrics:
            yield f"{name} logs figures that depend on the data, without noise. Unset it, or set log_raw_train_metrics."


def trainer_problems(trainer: Trainer, own: type[Trainer]) -> Iterator[str]:
    """`own` is the class whose versions of Trainer's methods are known to be safe."""
    for method, problem in _OVERRIDES.items():
        if getattr(getattr(trainer, method), "__func__", None) is not getattr(own, method):
            yield f"{type(trainer).__name__} overrides {method}, which {problem}"
    collator = trainer.data_collator
    if isinstance(collator, DataCollatorWithFlattening) or getattr(collator, "padding_free", False):
        yield f"{type(collator).__name__} packs several records into one row. Use a collator that pads."
    if getattr(collator, "seed", None) is not None and getattr(collator, "mlm", True):
        yield "the data collator has its own seed, on which one record would shift the others' masks. Unset the seed."
    model = trainer.model
    if trainer.is_model_parallel or (getattr(model, "tp_size", None) or 1) > 1:
        yield "the model is spread over devices by device_map or tensor parallelism. Use fsdp=True or pipeline_stages."
    if trainer.optimizer is not None:
        known = set(model.parameters())
        held = (parameter for group in trainer.optimizer.param_groups for parameter in group["params"])
        if any(parameter.requires_grad and parameter not in known for parameter in held):
            yield "the optimizer holds a parameter that is not the model's, and would get no noise. Move it there."


def precision_problems(model: nn.Module, optimizer: torch.optim.Optimizer) -> Iterator[str]:
    inner = getattr(optimizer, "optimizer", optimizer)  # accelerate wraps it
    is_safe = isinstance(inner, torch.optim.SGD | Adafactor) or type(inner).__module__.startswith("bitsandbytes.")
    if not is_safe and any(p.requires_grad and p.dtype == torch.float16 for p in model.parameters()):
        yield (
            f"the trainable weights are float16, in which the state of {type(inner).__name__} underflows, and they "
            "would turn to NaN. Load the model with dtype=torch.float32, and set fp16=True or bf16=True for speed."
        )


def warn_of_weak_settings(privacy: PrivacyArguments, sampling: Sampling) -> None:
    for is_weak, message in (
        (privacy.noise_multiplier == 0, "noise_multiplier=0 adds no noise: there is no privacy, and ε is inf."),
        (privacy.insecure_seed is not None, "insecure_seed is set: whoever knows it can remove the noise."),
        (privacy.log_raw_train_metrics, "log_raw_train_metrics is set: ε does not cover the logs or checkpoints."),
        (
            sampling.delta(privacy.target_delta) >= 1 / sampling.population,
            "target_delta is at least 1/N, which would allow publishing whole records. Use 1/(10 N) or less.",
        ),
    ):
        if is_weak:
            warnings.warn(message, stacklevel=3)


def dataset_problems(dataset: object, name: str = "train_dataset") -> Iterator[str]:
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if dataset is not None and (isinstance(dataset, torch.utils.data.IterableDataset) or not is_indexed):
        yield (
            f"{name} is an IterableDataset or another stream, and privacy needs its size and random "
            "access. Write it to disk first, with datasets.Dataset.from_generator."
        )
