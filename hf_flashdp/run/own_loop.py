"""From what the user's own loop has (a model, a dataset, a loss) to what a run needs."""

import atexit
import numbers
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from accelerate.utils import extract_model_from_parallel
from torch import Tensor, nn
from torch.utils.data import default_collate

from ..clipping import forms
from ..core.draws import Record
from ..losses import inputs
from ..losses.objectives import Count, Objective, Unbatched
from ..losses.per_example import PerExample, PerExampleLoss
from ..losses.task_choice import task_of
from ..parallel import world

Collator = Callable[[list[Any]], Any]
ComputeLoss = Callable[[Any, Any], Tensor]
_WHOLE = "hf_flashdp_batch"  # the key of a batch that is not a mapping
_PRECISIONS = {"no": None, "bf16": torch.bfloat16, "fp16": torch.float16}


def plain_model(model: nn.Module) -> nn.Module:
    """`model` without the wrappers of DDP, `torch.compile` and `accelerator.prepare`, whose work the run does."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"PrivateRun takes the model first, and got a {type(model).__name__}. Pass an nn.Module.")
    if any(type(parameter).__name__ in ("DTensor", "FlatParameter") for parameter in model.parameters()):
        raise ValueError("PrivateRun is data parallel, and this model is sharded. Use DPTrainer with fsdp=True.")
    return extract_model_from_parallel(model, keep_fp32_wrapper=False, keep_torch_compile=False)


def device_of(model: nn.Module) -> torch.device:
    devices = {parameter.device for parameter in model.parameters()} or {torch.device("cpu")}
    if len(devices) > 1 or torch.device("meta") in devices:
        raise ValueError("PrivateRun needs all the model's weights on one device. Move it there with model.to(device).")
    return devices.pop()


def join_launch(device: torch.device) -> None:
    """Form the process group of `torchrun` or `accelerate launch`, unless the script has."""
    if not world.is_up() and int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(lambda: None if hasattr(sys, "last_value") else world.leave())  # a crash waits for nobody
    world.refuse_independent_copies(world.size())


def autocast_of(mixed_precision: str | None) -> torch.dtype | None:
    """The type to autocast to, or None. Without `mixed_precision`, accelerate's setting decides."""
    from accelerate.state import AcceleratorState, is_initialized

    launched = AcceleratorState().mixed_precision if is_initialized() else os.environ.get("ACCELERATE_MIXED_PRECISION")
    if (name := str(mixed_precision or launched or "no").lower()) not in _PRECISIONS:
        raise ValueError(f"mixed_precision must be one of {', '.join(_PRECISIONS)}, not {name!r}.")
    return _PRECISIONS[name]


def collated(collator: Collator | None, may_be_anything: bool, rows: list[Any]) -> object:
    """A list of one row, made into a batch of one.

    With `may_be_anything`, a batch that is not a mapping is allowed, and is wrapped in one for `compute_loss`.
    """
    batch = collator(rows) if collator else _batch_of_one(*rows)
    if not (isinstance(batch, Mapping) or may_be_anything):
        raise ValueError(
            f"A batch is a {type(batch).__name__}, so the model cannot be called with its fields. Pass "
            "compute_loss=, a function (model, batch) -> loss, or use rows that are dicts."
        )
    return batch if isinstance(batch, Mapping) else {_WHOLE: batch}


def _batch_of_one(row: Any) -> object:
    """What torch's collator gives. For plain tensors it would take longer than a small model's pass."""
    if type(row) is tuple and all(type(value) is Tensor for value in row):
        return [torch.unsqueeze_copy(value, 0) for value in row]
    if type(row) is dict and all(type(value) is Tensor for value in row.values()):
        return {key: torch.unsqueeze_copy(value, 0) for key, value in row.items()}
    return default_collate([_with_tensors(row)])


def usual_micro_batch(model: nn.Module, example: Record) -> int:
    """The default micro-batch size: 8, and up to 256 where the model and a record are both small.

    For a text it is always 8: its length is private, and says little about the other records.
    """
    if any(isinstance(module, nn.Embedding) for module in model.modules()) and "input_ids" in example:
        return 8
    elements = sum(value.numel() for value in forms.taken_apart(example)[1])
    weights = sum(parameter.numel() for parameter in model.parameters())
    return max(8, min(256, 2**25 // max(1, weights), 2**17 // max(1, elements)))


def glimpse_of_weights(model: nn.Module) -> Tensor:
    """A copy of the first few values of each trainable parameter. Noise reaches them all, so any update shows here."""
    return torch.cat([value.detach().flatten()[:64].float() for value in model.parameters() if value.requires_grad])


def _with_tensors(row: object) -> object:
    """torch's collator would make a list of tokens into a list of tensors, one for each position."""

    def is_numbers(value: object) -> bool:
        return isinstance(value, list) and bool(value) and (isinstance(value[0], numbers.Real) or is_numbers(value[0]))

    if not isinstance(row, Mapping):
        return row
    return {key: torch.tensor(value) if is_numbers(value) else value for key, value in row.items() if value is not None}


def objective_of(model: nn.Module, compute_loss: ComputeLoss | None, per_example: PerExampleLoss | None) -> Objective:
    """The run's loss: `per_example` or `compute_loss` if the user gave one, and otherwise the model's own."""
    task = task_of(model)
    if compute_loss and per_example:
        raise ValueError("compute_loss and per_example_loss each replace the model's loss. Pass one of them.")
    if per_example:
        return PerExample(task, inputs.guessed(model), per_example, ["labels"])
    if compute_loss is None:
        return task

    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def record_loss(model: nn.Module, record: Record, _: Count) -> Tensor:
        loss = compute_loss(model, record.get(_WHOLE, record))
        if any(parameter.grad is not None for parameter in trainable):
            raise ValueError("compute_loss runs a backward pass. Remove the call of backward(), and return the loss.")
        return loss

    remedy = ""
    if inputs.guessed(model):
        remedy = "The model's own loss, or per_example_loss= in its place, may allow batches"
    return Unbatched(task, record_loss, ("it is trained with compute_loss", remedy))
