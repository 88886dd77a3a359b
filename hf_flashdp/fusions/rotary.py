"""Rotary position embedding. Models call it as a function of their own Python module, so it is replaced there."""

import sys

import torch
from torch import Tensor, nn

from flashdp_kernels import Context

from ..clipping.probing import agree, made_up
from ..clipping.rules.call import Forward
from .fused_ops import FusedOps

_NAME = "apply_rotary_pos_emb"  # where to look; the probe decides
_WIDEST = 512


def replacements(model: nn.Module, ops: FusedOps) -> dict[object, "_Replacement"]:
    """By the Python module whose function each is to replace."""
    homes = (sys.modules.get(name) for name in {type(module).forward.__module__ for module in model.modules()})
    originals = {home: vars(home).get(_NAME) for home in homes if home}
    return {home: _Replacement(ops) for home, own in originals.items() if callable(own) and _rotates_halves(own)}


def _rotates_halves(function: Forward) -> bool:
    def definition(q: Tensor, k: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        x = torch.cat([q, k], dim=1)
        low, high = x.chunk(2, 3)
        return x * cos[:, None] + torch.cat([-high, low], dim=3) * sin[:, None]

    def own(*inputs: Tensor) -> Tensor:
        q, k = function(*inputs)
        return torch.cat([q, k], dim=1)

    return agree(own, definition, made_up((2, 4, 3, 16), (2, 2, 3, 16), (2, 3, 16), (2, 3, 16)))


class _Replacement:
    """Some models cast the result back and some do not, so its types are taken from the original."""

    def __init__(self, ops: FusedOps) -> None:
        self.ops = ops
        self._dtypes: dict[object, tuple[torch.dtype, ...]] = {}

    def __call__(self, original: Forward, *args: Tensor, **kwargs: object) -> object:
        if kwargs or len(args) != 4 or not self.ops.takes(*args) or not _fits(*args):
            return original(*args, **kwargs)
        q, k, cos, sin = args
        key = (q.dtype, k.dtype, cos.dtype, sin.dtype, torch.is_autocast_enabled(q.device.type))
        if key not in self._dtypes:
            with torch.no_grad():
                tried = original(*(value.new_ones(*[1] * (value.ndim - 1), q.shape[3]) for value in args))
            self._dtypes[key] = tuple(value.dtype for value in tried)
        return _Rotary.apply(q, k, cos, sin, self.ops, self._dtypes[key])


def _fits(q: Tensor, k: Tensor, cos: Tensor, sin: Tensor) -> bool:
    if q.ndim != 4 or k.ndim != 4 or cos.shape != sin.shape or cos.requires_grad or sin.requires_grad:
        return False
    records, _, tokens, width = q.shape
    if k.shape[0] != records or k.shape[2:] != (tokens, width) or width % 2 or width > _WIDEST:
        return False
    return cos.shape in ((records, tokens, width), (1, tokens, width)) and q.stride(3) == k.stride(3) == 1


class _Rotary(torch.autograd.Function):
    """The rotation of queries and keys, fused in both passes."""

    @staticmethod
    def forward(
        ctx: Context,
        q: Tensor,
        k: Tensor,
        cos: Tensor,
        sin: Tensor,
        ops: FusedOps,
        dtypes: tuple[torch.dtype, torch.dtype],
    ) -> tuple[Tensor, Tensor]:
        out = torch.empty_like(q, dtype=dtypes[0]), torch.empty_like(k, dtype=dtypes[1])
        ops.layers.rotate(q, k, cos, sin, out, False)
        ctx.save_for_backward(cos, sin)
        ctx.settings = ops, (q.dtype, k.dtype), (out[0].stride(), out[1].stride())
        return out

    @staticmethod
    def backward(ctx: Context, dq: Tensor, dk: Tensor) -> tuple[Tensor | None, ...]:
        (cos, sin), (ops, dtypes, strides) = ctx.saved_tensors, ctx.settings
        if torch.is_grad_enabled():  # these gradients will be differentiated too
            return _transposed(dq, cos, sin), _transposed(dk, cos, sin), None, None, None, None
        out = (
            dq.new_empty_strided(dq.shape, strides[0], dtype=dtypes[0]),
            dk.new_empty_strided(dk.shape, strides[1], dtype=dtypes[1]),
        )
        ops.layers.rotate(dq, dk, cos, sin, out, True)
        return *out, None, None, None, None


def _transposed(gradient: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    low, high = (gradient * sin[:, None]).chunk(2, 3)
    return gradient * cos[:, None] + torch.cat([high, -low], dim=3)
