"""The tanh form of GELU on the CPU, as x · sigmoid(z), in runs that stay in cache.

PyTorch's own kernel spends most of its time in tanh, which is four times slower than its sigmoid.
"""

import torch
from torch import Tensor

from ..layers import Activation, Context

_LINEAR, _CUBIC = 1.5957691216057308, 1.5957691216057308 * 0.044715  # z = _LINEAR x + _CUBIC x³
_RUN = 2**17


def gelu(x: Tensor) -> Tensor:
    """For a contiguous fp32 `x`."""
    return _Gelu.apply(x)


def _polynomial(x: Tensor, cubic: float, out: Tensor) -> Tensor:
    return torch.addcmul(x.new_tensor(_LINEAR), x, x, value=cubic, out=out).mul_(x)


class _Gelu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        out = torch.empty_like(x)
        for run, result in zip(x.view(-1).split(_RUN), out.view(-1).split(_RUN), strict=True):
            _polynomial(run, _CUBIC, result).sigmoid_().mul_(run)
        return out

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # this gradient will be differentiated too
            return torch.autograd.grad(Activation.GELU_TANH(x), x, gradient, create_graph=True)[0]
        out, scratch = torch.empty_like(x), x.new_empty(_RUN)
        for run, given, result in zip(*(one.reshape(-1).split(_RUN) for one in (x, gradient, out)), strict=True):
            sigmoid = _polynomial(run, _CUBIC, scratch[: len(run)]).sigmoid_()
            torch.ops.aten.sigmoid_backward(_polynomial(run, 3 * _CUBIC, result), sigmoid, grad_input=result)
            result.add_(sigmoid).mul_(given)
        return out
