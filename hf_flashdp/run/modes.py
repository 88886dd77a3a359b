"""Switching a model between training and evaluation, such that no pass of ours changes it."""

import contextlib
from collections.abc import Iterator

import torch
from torch import nn

from .. import compat
from .refusals import is_fixed_norm

_REPACKS = "support_avx512bf16_for_cpu"


class TrainingMode:
    """Training mode, but for the frozen normalisation layers that the user left in eval mode."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._fixed_norms = [module for module in model.modules() if is_fixed_norm(module)]
        self._rescaling = _rescaling(model)

    def enter(self) -> None:
        self._model.train()
        for module in self._fixed_norms:
            module.eval()
        for module in self._rescaling:
            module._rescale_layers()  # type: ignore[operator]


def enter_eval_mode(model: nn.Module) -> None:
    for module in _rescaling(model.eval()):
        module._rescale_layers()  # type: ignore[operator]


def _rescaling(model: nn.Module) -> list[nn.Module]:
    """The RWKV models within `model`, whose weights must be rescaled at each switch between train and eval.

    RWKV does that in its first pass after a switch. But what a pass changes is undone, so it is done beforehand.
    """
    found = [module for module in model.modules() if type(module).__name__ == "RwkvModel"]
    if found:
        compat.verify(compat.RWKV)
    return found


@contextlib.contextmanager
def kept_trainable(model: nn.Module) -> Iterator[None]:
    """Keep bitsandbytes from repacking 4-bit weights for inference.

    On some CPUs it does so in eval mode, and gradients are then wrong.
    """

    if any(type(layer).__module__.startswith("bitsandbytes.") for layer in model.modules()):
        compat.verify("bitsandbytes")
    repacking = [layer for layer in model.modules() if vars(layer).get(_REPACKS)]
    for layer in repacking:
        vars(layer)[_REPACKS] = False
    try:
        yield
    finally:
        for layer in repacking:
            vars(layer)[_REPACKS] = True


def autocasting(device: torch.device, dtype: torch.dtype | None) -> contextlib.AbstractContextManager[object]:
    return torch.autocast(device.type, dtype) if dtype else contextlib.nullcontext()


def is_compiled(model: nn.Module) -> bool:
    return any(hasattr(module, "_orig_mod") or module._compiled_call_impl for module in model.modules())


def uncompiled(is_needed: bool) -> contextlib.AbstractContextManager[object]:
    """Per-record clipping cannot be traced, so within this a compiled module runs as it was written."""
    return torch.compiler.set_stance("force_eager") if is_needed else contextlib.nullcontext()
