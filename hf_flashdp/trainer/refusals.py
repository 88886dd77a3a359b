"""Trainer settings that would void the guarantee, each with its way out."""

import os
from collections.abc import Iterator
from typing import Any

import torch
from transformers import DataCollatorWithFlattening

from ..arguments import PrivacyArguments

_LAUNCH = "accelerate launch --num_processes {} your_script.py"
_SAMPLING = "chooses which records are trained on, and the guarantee needs Poisson sampling. Remove the override."
_OVERRIDES = {
    "compute_loss": "may couple the records of a batch. Remove the override, and pass per_example_loss= instead.",
    "get_train_dataloader": _SAMPLING,
    "_get_train_sampler": _SAMPLING,
    "get_batch_samples": _SAMPLING,
    "floating_point_ops": "would log a count that depends on the data. Remove the override.",
}


def refuse(problems: Iterator[str]) -> None:
    for problem in problems:
        raise ValueError(f"Cannot train privately: {problem}")


def argument_problems(args: Any, privacy: PrivacyArguments) -> Iterator[str]:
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
    if args.label_smoothing_factor:
        yield "label smoothing averages over the whole batch. Set label_smoothing_factor=0, or use per_example_loss."
    if args.neftune_noise_alpha:
        yield "NEFTune scales its noise by the longest record in a batch. Unset neftune_noise_alpha."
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


def trainer_problems(trainer: Any, trusted: tuple[type, ...]) -> Iterator[str]:
    """`trusted` are the classes whose own versions of Trainer's methods are known to be safe."""
    for method, problem in _OVERRIDES.items():
        if not any(getattr(getattr(trainer, method), "__func__", None) is getattr(cls, method) for cls in trusted):
            yield f"{type(trainer).__name__} overrides {method}, which {problem}"
    if trainer.compute_loss_func is not None:
        yield "compute_loss_func gives one loss for a whole batch. Pass per_example_loss=, which gives one per record."
    collator = trainer.data_collator
    if isinstance(collator, DataCollatorWithFlattening) or getattr(collator, "padding_free", False):
        yield f"{type(collator).__name__} packs several records into one row. Use a collator that pads."
    if getattr(collator, "seed", None) is not None and getattr(collator, "mlm", True):
        yield "the data collator has its own seed, on which one record would shift the others' masks. Unset the seed."
    model = trainer.model
    if trainer.is_model_parallel or (getattr(model, "tp_size", None) or 1) > 1:
        yield "the model is spread over devices by device_map or tensor parallelism. Use fsdp=True or pipeline_stages."
    if trainer.optimizer is not None:
        own = set(model.parameters())
        held = (parameter for group in trainer.optimizer.param_groups for parameter in group["params"])
        if any(parameter.requires_grad and parameter not in own for parameter in held):
            yield "the optimizer holds a parameter that is not the model's, and would get no noise. Move it there."
    yield from evaluation_problems(trainer.eval_dataset, trainer.train_dataset, trainer.privacy_args)


def evaluation_problems(dataset: Any, train_dataset: Any, privacy: PrivacyArguments) -> Iterator[str]:
    for candidate in dataset.values() if isinstance(dataset, dict) else [dataset]:
        if candidate is not None and candidate is train_dataset and not privacy.log_raw_train_metrics:
            yield (
                "eval_dataset is the training dataset, and evaluation results are released without noise. "
                "Evaluate on public data, or set log_raw_train_metrics."
            )


def dataset_problems(dataset: Any) -> Iterator[str]:
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if dataset is not None and (isinstance(dataset, torch.utils.data.IterableDataset) or not is_indexed):
        yield (
            "train_dataset is an IterableDataset or another stream, and Poisson sampling needs its size and random "
            "access. Write it to disk first, with datasets.Dataset.from_generator."
        )
