"""GPT-2's GELU in one pass, in place of eight."""

from functools import partial

from torch import nn
from torch.nn import functional
from transformers.activations import NewGELUActivation

from ..clipping.rules import computes_like
from ..clipping.rules.call import Forward


def fused(module: nn.Module) -> Forward | None:
    return partial(functional.gelu, approximate="tanh") if computes_like(module, NewGELUActivation) else None
