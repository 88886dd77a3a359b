"""Which parallel layout the user's settings ask for, and what each cannot do."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import torch
from accelerate import Accelerator
from transformers import TrainingArguments

from ..parallel import world
from ..parallel.layout import Layout
from ..parallel.pipeline import Pipeline
from ..parallel.sharded import Sharded

_FSDP_VARIABLE = "ACCELERATE_USE_FSDP"


def wants_sharding(args: TrainingArguments) -> bool:
    return bool(args.fsdp) or os.environ.get(_FSDP_VARIABLE, "").lower() == "true"


def choose_layout(args: TrainingArguments, pipeline_stages: int) -> Layout:
    if isinstance(pipeline_stages, bool) or not isinstance(pipeline_stages, int) or pipeline_stages < 1:
        raise ValueError(f"pipeline_stages must be a whole number, 1 or more, not {pipeline_stages!r}.")
    device = args.device  # this starts the process group
    world.refuse_independent_copies(args.world_size)
    if not wants_sharding(args):
        timeout = timedelta(seconds=args.ddp_timeout)
        return Pipeline(device, pipeline_stages, args.seed, timeout) if pipeline_stages > 1 else Layout(device)
    if pipeline_stages > 1:
        raise ValueError("fsdp and pipeline_stages cannot be combined. Choose one.")
    if world.size() == 1:
        raise ValueError("fsdp needs several processes. Start them with `accelerate launch`, or unset fsdp.")
    config = args.fsdp_config or {}
    for key, variable, way_out in (
        ("cpu_offload", "FSDP_OFFLOAD_PARAMS", "Unset it."),
        ("activation_checkpointing", "FSDP_ACTIVATION_CHECKPOINTING", "Use gradient_checkpointing=True."),
        ("xla", "", "Unset it."),
    ):
        if "true" in (str(config.get(key)).lower(), os.environ.get(variable, "").lower()):
            raise ValueError(f"Private training does not support the FSDP option {key}. {way_out}")
    is_bf16 = args.mixed_precision == "bf16"
    return Sharded(device, torch.bfloat16 if is_bf16 else None, args.seed)


@contextlib.contextmanager
def fsdp_hidden_from_accelerate() -> Iterator[None]:
    """Hide the request for FSDP from accelerate within the block, so that the layout shards the model itself.

    accelerate would average gradients, and on CPUs silently use DDP.
    """
    value = os.environ.pop(_FSDP_VARIABLE, None)
    try:
        yield
    finally:
        if value is not None:
            os.environ[_FSDP_VARIABLE] = value


def take_over(accelerator: Accelerator, layout: Layout) -> torch.dtype | None:
    """Stop accelerate from wrapping the model and scaling the loss, and return the type to autocast to.

    The DDP wrapper averages gradients and would hang on an empty draw. The scaler reacts to the data.
    """
    if accelerator.mixed_precision not in ("no", "bf16", "fp16"):
        raise ValueError(f"Cannot train privately in {accelerator.mixed_precision}. Use bf16, fp16 or float32.")
    accelerator.prepare_model = lambda model, *_, **__: model
    accelerator.scaler = None
    accelerator.native_amp = False
    accelerator.clip_grad_norm_ = layout.gradient_clipper(accelerator.clip_grad_norm_)
    return {"bf16": torch.bfloat16, "fp16": torch.float16}.get(accelerator.mixed_precision)


def layout_problems(layout: Layout, given: Mapping[str, Any], own_loss: str | None) -> Iterator[str]:
    """Yield a reason for each feature in use that the layout lacks. `given` holds a trainer's attributes."""
    privacy = given["privacy_args"]
    features = {
        "flat": ("clipping='flat', which needs a record's norm over the whole model,", privacy.clipping == "flat"),
        "peft": ("a peft model", hasattr(given["model"], "peft_config")),
        "optimizers": ("optimizers= (pass optimizer_cls_and_kwargs instead)", given["optimizer"]),
        "save_on_each_node": ("save_on_each_node", given["args"].save_on_each_node),
        "units": ("privacy_unit_column", privacy.privacy_unit_column),
        "own loss": ("per_example_loss", given["per_example_loss"]),
        "unbatched loss": (f"{own_loss}, which takes one record at a time,", own_loss),
        **{name: (name, given[name]) for name in ("model_init", "compute_metrics")},
    }
    for name, (what, is_used) in features.items():
        if is_used and name in layout.unsupported:
            yield f"{what} does not work with {layout.name}. Leave it out, or use data parallel."
