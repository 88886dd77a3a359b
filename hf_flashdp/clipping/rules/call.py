"""What a rule is given: one call of one module."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from flashdp_kernels import Context, Gradient, Summed

from ..input_layouts import LayoutError
from ..tape import Tape

Forward = Callable[..., Any]  # a module's, which may take and return anything


class Call:
    """One call of one module, as its rule sees it. In the forward pass, making it announces a use to the tape.

    A rule computes the module's output without putting its parameters in the graph, and `deliver`s in backward.
    """

    def __init__(self, tape: Tape, module: nn.Module, forward: Forward, names: Mapping[str, str]) -> None:
        self.tape = tape
        self.module = module
        self.forward = forward
        self.names = names  # attribute → parameter name, for the trainable ones
        if tape.in_forward:
            tape.expect(names.values())
            tape.calls[module] += 1

    def constant(self, attribute: str) -> Tensor:
        """A parameter's value, outside the graph."""
        value = self.module._parameters.get(attribute)  # several times faster than getattr
        return (getattr(self.module, attribute) if value is None else value).detach()

    def optional(self, attribute: str) -> Tensor | None:
        """`constant`, or None if the module has no such parameter."""
        parameters = self.module._parameters
        value = parameters[attribute] if attribute in parameters else getattr(self.module, attribute, None)
        return None if value is None else value.detach()

    def by_row(self, value: Tensor, feature_dims: int, argument: int = 0) -> Tensor:
        """`value`, the call's input of that number, with its first axis running through the rows in order.

        An input that all rows share, such as GPT-2's [1, T] positions, is repeated: otherwise its gradient
        would arrive summed over the batch.
        """
        tape = self.tape
        if tape.rows == 1:
            return value
        size = value.shape[0] if value.ndim > feature_dims else 0
        if tape.in_forward and tape.layouts is not None:
            place = (self.module, tape.calls[self.module], argument, value.ndim)
            if tape.in_users_loss or not tape.layouts.fits(place, size, tape.extents):
                raise LayoutError(f"the input of '{next(iter(self.names.values()))}' does not have one row per record")
        return value.expand(tape.rows * tape.batch.fold, *value.shape[1:]) if size == 1 else value

    def by_unit(self, value: Tensor, feature_dims: int) -> Tensor:
        """`value` as [units, tokens, *features], where a unit's tokens are those of all its rows."""
        return value.reshape(self.tape.units, -1, *value.shape[value.ndim - feature_dims :])

    def summed(self, value: Tensor, feature_dims: int) -> Summed:
        """Each unit's sum of `value` over its tokens."""
        return Summed(self.by_unit(value, feature_dims).flatten(2))

    def deliver(self, **gradients: Callable[[], Gradient]) -> None:
        """Hand the tape this call's gradients, each given as a function under its parameter's attribute name.

        Only those of trainable parameters are computed.
        """
        self.tape.deliver({name: gradients[attribute]() for attribute, name in self.names.items()})

    def on_backward(self, output: Tensor, callback: Callable[..., None], *saved: Tensor) -> Tensor:
        """`output`, with `callback(its gradient, *saved)` arranged for the backward pass."""
        return _Watch.apply(output, self.tape.anchor, callback, *(value.detach() for value in saved))


class _Watch(torch.autograd.Function):
    """Passes a tensor through, and calls back with its gradient."""

    @staticmethod
    def forward(ctx: Context, output: Tensor, anchor: Tensor, callback: Callable[..., None], *saved: Tensor) -> Tensor:
        ctx.callback = callback
        ctx.save_for_backward(*saved)
        return output.clone()  # the model may change it in place

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        ctx.callback(gradient, *saved)
        return gradient, None, None, *(None for _ in saved)


def compute_dtype(value: Tensor) -> torch.dtype:
    """The type in which a matrix product would take `value` here."""
    device = value.device.type
    return torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
