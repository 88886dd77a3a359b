"""Norm layers, rotary embeddings and gated activations, forward and backward, in plain PyTorch.

Each treats every token alone. These forms make fewer passes and keep fewer tensors than a model's own, and the
Triton back end replaces each with one kernel.
"""

import enum
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# What autograd hands to a Function's two passes. It takes attributes of any name, which no type can say.
Context = Any


@dataclass(frozen=True)
class NormForm:
    """y = z / √(mean(z²) + eps) × (offset + weight) + bias along the last axis, where z is x, less its mean or not."""

    centred: bool
    eps: float
    offset: float = 0.0

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The definition, for autograd."""
        z = x - x.mean(-1, keepdim=True) if self.centred else x
        y = z * (z.square().mean(-1, keepdim=True) + self.eps).rsqrt() * (self.offset + weight)
        return y if bias is None else y + bias


class Activation(enum.StrEnum):
    SILU = "silu"
    GELU_TANH = "gelu_tanh"

    def __call__(self, x: Tensor) -> Tensor:
        return functional.silu(x) if self is Activation.SILU else functional.gelu(x, approximate="tanh")


class Layers:
    def norm(self, x: Tensor, weight: Tensor, bias: Tensor | None, form: NormForm, dtype: torch.dtype) -> Tensor:
        """`form(x, weight, bias)`, computed in fp32, as a new tensor of `dtype`."""
        x, scale, bias = x.float(), _scale(weight, form), None if bias is None else bias.float()
        if form.centred:
            return torch.native_layer_norm(x, scale.shape, scale, bias, form.eps)[0].to(dtype)
        if x.is_cuda:  # only there is it one kernel
            y = functional.rms_norm(x, scale.shape, scale, form.eps)
        else:
            y = (x * _inverse_rms(x, form.eps)).mul_(scale)
        return (y if bias is None else y.add_(bias)).to(dtype)

    def norm_backward(
        self, x: Tensor, dy: Tensor, weight: Tensor, form: NormForm, records: int, for_weight: bool, for_bias: bool
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The gradient of x, and if asked the `Summed` values of the weight's and the bias's.

        The tokens of x are those of `records` records of equal length, one after another.
        """
        wide, dy, scale = x.float(), dy.float(), _scale(weight, form)
        if form.centred:
            unit, mean, inverse = torch.native_layer_norm(wide, scale.shape, None, None, form.eps)
            needed = [True, False, False]
            dx = torch.ops.aten.native_layer_norm_backward(dy, wide, scale.shape, mean, inverse, scale, None, needed)[0]
            products = unit.mul_(dy)
        else:
            inverse = _inverse_rms(wide, form.eps)
            unit = wide * inverse
            products = unit * dy
            dx = unit.mul_((products * scale).mean(-1, keepdim=True).neg_()).addcmul_(dy, scale).mul_(inverse)
        shape = (records, -1, len(scale))
        return dx.to(x.dtype), products.reshape(shape) if for_weight else None, dy.reshape(shape) if for_bias else None

    def rotate(self, q: Tensor, k: Tensor, cos: Tensor, sin: Tensor, out: tuple[Tensor, Tensor], back: bool) -> None:
        """Write x cos + (−x₂, x₁) sin for q and k [B, H, T, D], or with `back` the transpose of that map.

        x₁ and x₂ are the halves of the last axis. `cos` and `sin` are [B or 1, T, D].
        """
        low, high = sin[:, None].chunk(2, 3)
        for x, y in zip((q, k), out, strict=True):
            (x1, x2), (y1, y2) = x.chunk(2, 3), torch.mul(x, cos[:, None], out=y).chunk(2, 3)
            y1.addcmul_(x2, high if back else low, value=1 if back else -1)
            y2.addcmul_(x1, low if back else high, value=-1 if back else 1)

    def gated(self, gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
        """activation(gate) × up, for tensors of one shape and type."""
        return activation(gate).mul_(up)

    def gated_backward(self, gate: Tensor, up: Tensor, dy: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
        d_gate = dy * up
        if activation is Activation.SILU:
            torch.ops.aten.silu_backward(d_gate, gate, grad_input=d_gate)
        else:
            torch.ops.aten.gelu_backward(d_gate, gate, approximate="tanh", grad_input=d_gate)
        return d_gate, activation(gate).mul_(dy)


def _scale(weight: Tensor, form: NormForm) -> Tensor:
    return weight.float() + form.offset if form.offset else weight.float()


def _inverse_rms(x: Tensor, eps: float) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True).square_().div_(x.shape[-1]).add_(eps).rsqrt_()
