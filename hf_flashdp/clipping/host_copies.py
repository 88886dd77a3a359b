"""Token ids, labels and masks are made on the host. Reading them there spares the wait for a GPU."""

import torch
from torch import Tensor

from ..compat import version_of

_ATTRIBUTE = "hf_flashdp_host_copy"


def to_device(value: Tensor, device: torch.device) -> Tensor:
    """`value` on `device`. If it holds whole numbers, `on_host` can find it again."""
    moved = value.to(device, non_blocking=device.type == "cuda")
    if moved is not value and not value.is_floating_point() and not moved.is_inference():
        vars(moved)[_ATTRIBUTE] = value, version_of(moved)
    return moved


def on_host(value: Tensor) -> Tensor:
    """The tensor that `to_device` made `value` from. If there is none, or `value` has changed since, `value` itself."""
    original, version = vars(value).get(_ATTRIBUTE, (None, None))
    return original if original is not None and version == version_of(value) else value
