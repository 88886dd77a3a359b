"""Weights that a module computes from its parameters, with buffers that follow those alone, as in spectral norm."""

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm

from ..compat import hooks_of, is_sharded


class ComputedWeights:
    """The buffers that depend on a model's weights alone, such as spectral norm's power-iteration vectors.

    A forward pass would update them, but every pass is undone. So `advance` does it: once a step, with no record.
    """

    def __init__(self, model: nn.Module) -> None:
        modules = [module for module in model.modules() if not is_sharded(module)]
        self._lists = [module for module in modules if isinstance(module, ParametrizationList) and [*module.buffers()]]
        self._hooks = [(module, hook) for module in modules for hook in hooks_of(module) if type(hook) is SpectralNorm]
        self.buffers: list[Tensor] = [buffer for module in self._lists for buffer in module.buffers()]
        self.buffers += [getattr(module, f"{hook.name}_{vector}") for module, hook in self._hooks for vector in "uv"]

    @torch.no_grad()
    def advance(self) -> None:
        for parametrizations in self._lists:
            parametrizations()
        for module, hook in self._hooks:
            hook.compute_weight(module, do_power_iteration=True)
