"""`nn.Linear`, and GPT-2's `Conv1D`, which stores its weight transposed."""

import torch
from torch import Tensor

from flashdp_kernels import Context, Gradient, Outer, Summed, onednn

from .call import Call, compute_dtype


def linear(call: Call, input: Tensor) -> Tensor:
    input = call.by_row(input, 1)
    outputs = _Linear.apply(input, call.tape.anchor, call, False)
    return outputs.view(*input.shape[:-1], outputs.shape[1])


def conv1d(call: Call, x: Tensor) -> Tensor:
    x = call.by_row(x, 1)
    outputs = _Linear.apply(x, call.tape.anchor, call, True)
    return outputs.view(*x.shape[:-1], outputs.shape[1])


class _Linear(torch.autograd.Function):
    """A linear layer whose backward pass delivers each unit's weight gradient as its two factors, not multiplied.

    Its output is a matrix, which the caller reshapes. Were it a view made here, the model could not change it in place.
    """

    @staticmethod
    def forward(ctx: Context, inputs: Tensor, anchor: Tensor, call: Call, transposed: bool) -> Tensor:
        result_dtype = compute_dtype(inputs)
        bias = call.optional("bias")
        x, ctx.shared = call.tape.layer_input(inputs, result_dtype)
        x = x.reshape(-1, x.shape[-1])
        dtype = call.tape.settings.backend.product_dtype(result_dtype)
        weight = call.constant("weight") if transposed else call.constant("weight").T  # [P, D]
        cast = weight.to(dtype)
        # Like autocast, keep the cast weight for backward. A CPU has less memory to spare, and FSDP's purpose is to
        # let go of the weight in between.
        keeps = cast is not weight and not x.is_cpu and "_is_fsdp_managed_module" not in vars(call.module)
        ctx.save_for_backward(x, cast if keeps and ctx.needs_input_grad[0] else None)
        ctx.settings = call, transposed, weight, dtype, inputs.shape, inputs.dtype
        if x.is_cpu and onednn.serves(x, cast):
            outputs = onednn.product(x, cast)
            return outputs if bias is None else outputs.add_(bias)
        if dtype == result_dtype:
            return torch.mm(x, cast) if bias is None else torch.addmm(bias.to(dtype), x, cast)
        with torch.autocast(x.device.type, enabled=False):
            outputs = torch.mm(x.to(dtype), cast)
            return (outputs if bias is None else outputs.add_(bias)).to(result_dtype)

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, cast) = ctx.saved_tensors
        (call, transposed, weight, dtype, input_shape, input_dtype) = ctx.settings
        tape = call.tape
        gradient = gradient.to(dtype)
        input_gradient = None
        if ctx.needs_input_grad[0]:
            cast = (weight.to(dtype) if cast is None else cast).T
            widen = input_dtype == torch.float32 != dtype and tape.settings.backend.widens(dtype)
            multiply = onednn.product if gradient.is_cpu and onednn.serves(gradient, cast) else torch.mm
            input_gradient = torch.mm(gradient, cast, input_dtype) if widen else multiply(gradient, cast)
            input_gradient = input_gradient.view(input_shape)
        x = x.to(dtype).reshape(tape.units, -1, x.shape[1])
        dy = gradient.reshape(tape.units, -1, gradient.shape[1])
        shared = ctx.shared
        ctx.shared = None  # it holds the input, which must go with its last layer's backward pass
        outer = Outer(x, dy) if transposed else Outer(dy, x, shared if shared and shared.layers > 1 else None)
        gradients: dict[str, Gradient] = {}
        for attribute, name in call.names.items():
            gradients[name] = Summed(dy) if attribute == "bias" else outer
        tape.deliver(gradients)
        return input_gradient, None, None, None
