"""`nn.LayerNorm` over several axes, keeping its fused forward and backward."""

from typing import cast

from torch import Tensor, nn
from torch.nn import functional

from .call import Call


def layer_norm(call: Call, input: Tensor) -> Tensor:
    module = cast(nn.LayerNorm, call.module)
    shape = module.normalized_shape
    dims = len(module.normalized_shape)
    input = call.by_row(input, dims)

    def backward(gradient: Tensor, saved: Tensor) -> None:
        call.deliver(
            weight=lambda: call.summed(functional.layer_norm(saved.float(), shape, eps=module.eps) * gradient, dims),
            bias=lambda: call.summed(gradient, dims),
        )

    output = functional.layer_norm(input, shape, call.constant("weight"), call.optional("bias"), module.eps)
    return call.on_backward(output, backward, input)
