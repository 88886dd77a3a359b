"""The files of a run in the user's own loop: its model, and what resuming needs."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from ..core.ledger import Ledger
from ..spending.account import Account

_STATE_NAME = "run_state.pt"
_WEIGHTS_NAME = "model-trainable.safetensors"
# A schedule that uses NumPy leaves its scalars in the optimizer's state.
_NUMPY_SCALARS: list[Any] = [np.float64(0).__reduce__()[0], np.dtype, *(type(np.dtype(code)) for code in "?ilqefd")]


def write_model(model: nn.Module, folder: Path) -> None:
    if hasattr(model, "save_pretrained"):
        model.save_pretrained(str(folder))  # type: ignore[operator]
    else:
        safetensors.torch.save_model(model, str(folder / "model.safetensors"))


def write_checkpoint(model: nn.Module, checkpointed: Mapping[str, Any], step: int, folder: Path) -> None:
    """Write the trainable weights, the buffers, the step and the `state_dict` of each of `checkpointed`."""
    weights = {name: value.detach().cpu().contiguous().clone() for name, value in _trained_state(model).items()}
    safetensors.torch.save_file(weights, folder / _WEIGHTS_NAME)
    states = {name: part.state_dict() for name, part in checkpointed.items()}
    torch.save({"global_step": step, "states": states}, folder / _STATE_NAME)
    read_state(folder, "meta")  # so that what cannot be resumed is refused now


def read_state(checkpoint: Path, device: str = "cpu") -> dict[str, Any]:
    """The checkpoint's step and its objects' states. It is loaded with `weights_only`, so it cannot run code."""
    try:
        with torch.serialization.safe_globals(_NUMPY_SCALARS):
            return torch.load(checkpoint / _STATE_NAME, device, weights_only=True)
    except (OSError, RuntimeError, pickle.UnpicklingError) as error:
        raise ValueError(
            f"{checkpoint.name} cannot be resumed, as it has no readable {_STATE_NAME} ({type(error).__name__}). It "
            "must be one that save_checkpoint wrote, for objects whose state_dict holds only tensors and plain values."
        ) from None


def step_of(checkpoint: Path) -> int:
    return read_state(checkpoint, "meta")["global_step"]


def restore(checkpoint: Path, model: nn.Module, checkpointed: Mapping[str, Any], account: Account) -> int:
    """Load the checkpoint into these objects. Gives its step."""
    stored = read_state(checkpoint)
    own = _trained_state(model)
    weights = safetensors.torch.load_file(checkpoint / _WEIGHTS_NAME)
    shapes = [{name: value.shape for name, value in each.items()} for each in (weights, own)]
    if shapes[0] != shapes[1] or stored["states"].keys() != checkpointed.keys():
        raise ValueError(
            f"Cannot resume: {checkpoint} is of a model with other trainable parameters, or holds other objects "
            f"({sorted(stored['states'])}) than checkpointed= names. Build them as the first run did."
        )
    account.take_on(model, Ledger())  # first: whatever fails next, it holds these weights
    for name, value in own.items():
        value.detach().copy_(weights[name])
    for name, part in checkpointed.items():
        part.load_state_dict(stored["states"][name])
    return stored["global_step"]


def _trained_state(model: nn.Module) -> dict[str, Tensor]:
    """What training can change. Frozen weights come from the model that is resumed."""
    saved = model.state_dict().keys()
    buffers = {name: value for name, value in model.named_buffers() if name in saved}
    return {name: value for name, value in model.named_parameters() if value.requires_grad} | buffers
