"""activation(gate) × up, as in SwiGLU and GeGLU. Both activations are x · sigmoid(z) for a polynomial z of x."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layers import Activation

_BLOCK = 2048


@triton.jit
def _sigmoid_and_slope(x, GELU: tl.constexpr):
    """sigmoid(z), and dz/dx."""
    z, slope = x, 1.0
    if GELU:
        z, slope = 1.5957691216057308 * x * (1 + 0.044715 * x * x), 1.5957691216057308 * (1 + 0.134145 * x * x)
    return 1 / (1 + tl.exp(-z)), slope


@triton.jit(do_not_specialize=["runs"])
def gated_kernel(gate, up, out, runs: tl.int64, RUN: tl.constexpr, GELU: tl.constexpr, BLOCK: tl.constexpr):
    offsets = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = offsets < runs * RUN
    x = tl.load(gate + offsets, mask=inside, other=0.0).to(tl.float32)
    sigmoid, _ = _sigmoid_and_slope(x, GELU)
    y = x * sigmoid * tl.load(up + offsets, mask=inside, other=0.0).to(tl.float32)
    tl.store(out + offsets, y.to(out.dtype.element_ty), mask=inside)


@triton.jit(do_not_specialize=["runs"])
def gated_backward_kernel(
    gate, up, dy, d_gate, d_up, runs: tl.int64, RUN: tl.constexpr, GELU: tl.constexpr, BLOCK: tl.constexpr
):
    offsets = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = offsets < runs * RUN
    x = tl.load(gate + offsets, mask=inside, other=0.0).to(tl.float32)
    sigmoid, slope = _sigmoid_and_slope(x, GELU)
    gradient = tl.load(dy + offsets, mask=inside, other=0.0).to(tl.float32) * sigmoid
    through = gradient * (1 + x * (1 - sigmoid) * slope) * tl.load(up + offsets, mask=inside, other=0.0).to(tl.float32)
    tl.store(d_gate + offsets, through.to(d_gate.dtype.element_ty), mask=inside)
    tl.store(d_up + offsets, (gradient * x).to(d_up.dtype.element_ty), mask=inside)


def _launch(kernel: triton.JITFunction, activation: Activation, *tensors: Tensor) -> None:
    # The size goes in as runs of 16 if the width allows, so that loads are vectorised whatever the length.
    size, run = tensors[0].numel(), 1 if tensors[0].shape[-1] % 16 else 16
    kernel[(-(-size // _BLOCK),)](*tensors, size // run, run, activation is Activation.GELU_TANH, _BLOCK, num_warps=8)


def forward(gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
    """See `Layers.gated`."""
    out = torch.empty_like(gate := gate.contiguous())
    _launch(gated_kernel, activation, gate, up.contiguous(), out)
    return out


def backward(gate: Tensor, up: Tensor, dy: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
    """See `Layers.gated_backward`."""
    d_gate, d_up = torch.empty_like(gate := gate.contiguous()), torch.empty_like(gate)
    _launch(gated_backward_kernel, activation, gate, up.contiguous(), dy.contiguous(), d_gate, d_up)
    return d_gate, d_up
