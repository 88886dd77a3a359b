"""LayerNorm and RMSNorm over the last axis, in every variant that `probe_norm` recognises."""

import torch
from torch import Tensor

from flashdp_kernels import Context, Gradient, NormForm, Summed

from .call import Call
from .generic import generic
from .norm_probe import Norm


def norm(found: Norm, call: Call, /, *args: object, **kwargs: object) -> object:
    """The fused rule for the norm that was `found`, or the generic one for a call that the probe does not cover."""
    x = args[0] if len(args) == 1 and not kwargs else None
    if not isinstance(x, Tensor) or (dtype := found.output_dtype(x)) is None:
        return generic(call, *args, **kwargs)
    return _Norm.apply(call.by_row(x, 1), call.tape.anchor, call, found.form, dtype)


class _Norm(torch.autograd.Function):
    """A fused norm layer whose backward pass delivers per-unit gradients."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, anchor: Tensor, call: Call, form: NormForm, dtype: torch.dtype) -> Tensor:
        weight = call.constant("weight")
        ctx.save_for_backward(x)
        ctx.settings = call, weight, form
        return call.tape.settings.backend.layers.norm(x, weight, call.module._parameters.get("bias"), form, dtype)

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        (call, weight, form) = ctx.settings
        tape = call.tape
        names = call.names
        input_gradient, d_weight, d_bias = tape.settings.backend.layers.norm_backward(
            x, gradient, weight, form, tape.units, "weight" in names, "bias" in names
        )
        gradients: dict[str, Gradient] = {}
        for attribute, name in names.items():
            gradients[name] = Summed(d_weight if attribute == "weight" else d_bias)
        tape.deliver(gradients)
        return input_gradient, None, None, None, None
