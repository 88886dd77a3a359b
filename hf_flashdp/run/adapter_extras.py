"""What an adapter and its base do not determine of the trained model, saved beside the adapter.

The file holds the weights that the base lacks, a made-up input and the model's output for it. Its metadata holds the
model's class, configuration and generation settings. peft ignores it, and `recipes/adapters.py` reads it.
"""

import contextlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from transformers import AutoConfig, PreTrainedModel

from .. import compat
from ..core.randomness import forked_generators
from ..core.state import Snapshot
from ..losses import inputs
from . import modes

EXTRAS_NAME = "adapter_extras.safetensors"


def write(folder: Path, model: nn.Module, whole: Mapping[str, Tensor] | None) -> None:
    """Save the extras of the adapted `model` in `folder`, if its base is a transformers model.

    `whole` has the weights of a model that is split over processes. One process alone cannot run such a model, and only
    the metadata is saved for it.
    """
    base = inputs.without_adapters(model)
    if not isinstance(base, PreTrainedModel):
        return
    tensors = {} if whole is not None else _unsaved_weights(base, folder, {*model.peft_config})  # type: ignore[misc]
    with contextlib.suppress(Exception):  # then there is nothing to compare an export with
        if whole is None and (given := made_up_input(model)):
            tensors |= {"output": output_of(model, given)} | {f"input/{key}": v.cpu() for key, v in given.items()}
    generation = getattr(base, "generation_config", None)
    facts = {
        "format_version": 1,
        "class": type(base).__name__,
        "config": base.config.to_dict(),
        "generation_config": generation and generation.to_diff_dict(),
        "adapters": active() if callable(active := model.active_adapters) else active,
        "is_float32": all(weight.dtype == torch.float32 for weight in model.parameters()),
    }
    save_file(tensors, folder / EXTRAS_NAME, {"facts": json.dumps(facts, default=str)})


def _unsaved_weights(base: PreTrainedModel, folder: Path, adapters: set[str]) -> dict[str, Tensor]:
    """The weights that were made up on loading, resized or trained, and that peft has not saved."""
    if not any(getattr(weight, compat.LOADED, False) for weight in base.parameters()):
        return {}  # a copy, or a new model: where its weights came from is unknown
    resized = []
    with contextlib.suppress(Exception):
        size = AutoConfig.from_pretrained(base.name_or_path, local_files_only=True).get_text_config().vocab_size
        resized = [new for new in [base.config.get_text_config().vocab_size] if new != size]
    saved = adapter_keys(folder)
    return {
        _key(name): weight.detach().cpu().contiguous().clone()
        for name, weight in base.named_parameters()
        if name not in saved
        and type(weight) is nn.Parameter
        and {*adapters, "original_module"}.isdisjoint(name.split("."))
        if weight.requires_grad or not getattr(weight, compat.LOADED, False) or [*weight.shape[:1]] == (resized or None)
    }


def adapter_keys(folder: Path) -> set[str]:
    """The names of the weights that peft has saved there."""
    files = folder.rglob("adapter_model.safetensors")
    return {key.removeprefix("base_model.model.") for file in files for key in safe_open(file, "pt").keys()}  # noqa: SIM118


def _key(name: str) -> str:
    """A weight's name in the base without its adapter."""
    return "weight/" + re.sub(r"\.(base_layer|token_adapter)", "", name)


def restore(folder: Path, model: nn.Module) -> None:
    """Put a checkpoint's extra weights into the adapted `model`."""
    stored = load_file(path) if (path := folder / EXTRAS_NAME).is_file() else {}
    for name, weight in inputs.without_adapters(model).named_parameters():
        if _key(name) in stored and type(weight) is nn.Parameter:
            weight.detach().copy_(stored[_key(name)])


def made_up_input(model: nn.Module) -> dict[str, Tensor]:
    """A fixed input on which to compare the trained model with its export.

    It comes from the configuration alone, and is empty for a kind of model whose inputs are not known.
    """
    return kind.make(8, torch.Generator().manual_seed(0)) if (kind := inputs.guessed(model)) else {}


@torch.no_grad()
def output_of(model: nn.Module, given: Mapping[str, Tensor]) -> Tensor:
    """The last values of the model's first output, without dropout. The model is left as it was."""
    device = next(model.parameters()).device
    snapshot = Snapshot(model)
    try:
        with forked_generators(bytes(32), device), modes.kept_trainable(model.eval()):
            outputs = model(**{key: value.to(device) for key, value in given.items()})
    finally:
        snapshot.restore()
    return outputs[0].flatten()[-4096:].float().cpu().clone()
