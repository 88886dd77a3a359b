"""Faster ways to compute two of a model's own functions. They have nothing to do with privacy."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.activations import NewGELUActivation
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from flashdp_kernels import Backend
from flashdp_kernels.torch_backend.attention import attention

from ..clipping.patching import replaced_forward
from ..clipping.rules import computes_like

_MIN_TOKENS = 96  # below it, PyTorch's own tensors fit in cache


@contextlib.contextmanager
def shortcuts(model: nn.Module, backend: Backend) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for module in model.modules():
            if computes_like(module, NewGELUActivation):  # GPT-2's: one pass in place of eight
                undo.enter_context(replaced_forward(module, partial(functional.gelu, approximate="tanh")))
        stock = ALL_ATTENTION_FUNCTIONS["sdpa"]
        undo.callback(ALL_ATTENTION_FUNCTIONS.__setitem__, "sdpa", stock)
        ALL_ATTENTION_FUNCTIONS["sdpa"] = partial(_attention, stock, set(model.modules()))
        yield


def _attention(stock: Any, own: set[nn.Module], module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    if module in own and len(args) == 4 and _is_plain_attention_with_dropout(module, *args, **kwargs):
        scale = kwargs.get("scaling") or args[0].shape[-1] ** -0.5
        return attention(*args, kwargs["dropout"], scale).transpose(1, 2).contiguous(), None  # type: ignore[call-arg]
    return stock(module, *args, **kwargs)


def _is_plain_attention_with_dropout(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, /, **kwargs: Any
) -> bool:
    records, _, tokens, _ = query.shape
    if query.device.type != "cpu" or not 0 < kwargs.get("dropout", 0) < 0.99 or tokens < _MIN_TOKENS:
        return False
    if key.shape != query.shape or any(isinstance(v, Tensor) for k, v in kwargs.items() if not k.endswith("_ids")):
        return False  # grouped heads, cross-attention, position biases
    if mask is None:
        return getattr(module, "is_causal", False) and kwargs.get("is_causal") is not False
    return mask.dtype == torch.bool and mask.shape == (records, 1, tokens, tokens)
