"""Attention on a CPU, in cache-sized blocks."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from flashdp_kernels.torch_backend.attention import attention

from ..clipping.rules.call import Forward

_MIN_TOKENS = 96  # below it, PyTorch's own tensors fit in cache


@contextlib.contextmanager
def blocked(model: nn.Module) -> Iterator[None]:
    stock = ALL_ATTENTION_FUNCTIONS["sdpa"]
    ALL_ATTENTION_FUNCTIONS["sdpa"] = partial(_attention, stock, set(model.modules()))
    try:
        yield
    finally:
        ALL_ATTENTION_FUNCTIONS["sdpa"] = stock


def _attention(stock: Forward, own: set[nn.Module], module: nn.Module, *args: Tensor, **kwargs: object) -> object:
    if len(args) == 4 and args[0].is_cpu and module in own and _is_plain_attention(module, *args, **kwargs):
        dropout, scale = cast(float, kwargs.get("dropout", 0.0)), cast(float | None, kwargs.get("scaling"))
        query, key, value, mask = args
        output = attention(query, key, value, mask, dropout, query.shape[-1] ** -0.5 if scale is None else scale)
        return output.transpose(1, 2).contiguous(), None
    return stock(module, *args, **kwargs)


def _is_plain_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, /, **kwargs: object
) -> bool:
    (records, _, tokens, _), dropout = query.shape, cast(float, kwargs.get("dropout", 0.0))
    if not 0 < dropout < 0.99 or tokens < _MIN_TOKENS or torch._C._are_functorch_transforms_active():
        return False
    if key.shape != query.shape or any(isinstance(v, Tensor) for k, v in kwargs.items() if not k.endswith("_ids")):
        return False  # grouped heads, cross-attention, position biases
    if kwargs.get("softcap") is not None or query.dtype == torch.float64:
        return False
    if mask is None:
        return getattr(module, "is_causal", False) and kwargs.get("is_causal") is not False
    return mask.dtype == torch.bool and mask.shape == (records, 1, tokens, tokens)
