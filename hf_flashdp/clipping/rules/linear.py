"""`nn.Linear`, and GPT-2's `Conv1D`, which stores its weight transposed."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from flashdp_kernels import Outer

from .call import Call, compute_dtype


def linear(call: Call, input: Tensor) -> Tensor:
    return _apply(call, input, transposed=False)


def conv1d(call: Call, x: Tensor) -> Tensor:
    return _apply(call, x, transposed=True)


def _apply(call: Call, inputs: Tensor, transposed: bool) -> Tensor:
    inputs = call.by_row(inputs, 1)
    flat = inputs.reshape(-1, inputs.shape[-1]).to(compute_dtype(inputs))
    with torch.autocast(inputs.device.type, enabled=False):
        outputs = _Linear.apply(flat, call.tape.anchor, call, transposed)
    return outputs.view(*inputs.shape[:-1], outputs.shape[1])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, anchor: Tensor, call: Call, transposed: bool) -> Tensor:
        weight, bias = call.constant("weight"), call.constant("bias")
        ctx.call, ctx.transposed = call, transposed
        ctx.weight = weight = weight.T if transposed else weight  # [D, P]
        ctx.dtype = dtype = call.tape.plan.backend.product_dtype(inputs.dtype)
        ctx.save_for_backward(inputs)
        outputs = functional.linear(inputs.to(dtype), weight.to(dtype), None if bias is None else bias.to(dtype))
        return outputs.to(inputs.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        call, (inputs,) = ctx.call, ctx.saved_tensors
        gradient = gradient.to(ctx.dtype)
        input_gradient = gradient @ ctx.weight.to(ctx.dtype) if ctx.needs_input_grad[0] else None
        x, dy = call.by_unit(inputs.to(ctx.dtype), 1), call.by_unit(gradient, 1)
        call.deliver(weight=lambda: Outer(x, dy) if ctx.transposed else Outer(dy, x), bias=lambda: call.summed(dy, 1))
        return input_gradient, None, None, None
