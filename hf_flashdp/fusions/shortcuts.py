"""Turns the fusions on. Each gives the model's own values and gradients, in any autograd mode, or steps aside."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import nn

from flashdp_kernels import Backend

from ..clipping.patching import replaced, replaced_forward
from . import attention, frozen_norm, gated, gelu, rotary
from .fused_ops import FusedOps


@contextlib.contextmanager
def shortcuts(model: nn.Module, backend: Backend) -> Iterator[Callable[[], contextlib.ExitStack]]:
    """Patches the model's modules. Gives a context for each step, with the patches that are global in transformers."""
    ops = FusedOps(backend.layers, torch.empty(0, device=backend.device).device)
    # Every module is probed before any is patched.
    forwards = {
        module: gated.fused(module, ops) or frozen_norm.fused(module, ops) or gelu.fused(module, ops)
        for module in model.modules()
    }
    rotations = rotary.replacements(model, ops)

    def for_a_step() -> contextlib.ExitStack:
        undo = contextlib.ExitStack()
        undo.enter_context(attention.blocked(model))
        for home, replacement in rotations.items():
            undo.enter_context(replaced(home, apply_rotary_pos_emb=replacement))
        return undo

    with contextlib.ExitStack() as undo:
        for module, forward in forwards.items():
            if forward:
                undo.enter_context(replaced_forward(module, forward))
        yield for_a_step
