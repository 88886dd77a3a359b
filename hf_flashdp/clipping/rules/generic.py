"""Any other module: each row gets its own view of the parameters, so autograd keeps their gradients apart.

This is exact, and holds one dense gradient per row. It is the rule for RMSNorm in all its variants.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from flashdp_kernels import Dense

from ..tape import LayoutError
from .call import Call


@contextlib.contextmanager
def substituted(module: nn.Module, values: Mapping[str, Tensor]) -> Iterator[None]:
    """Let `values` stand in for the module's parameters."""
    originals = dict(module._parameters)
    module._parameters.update(values)  # type: ignore[arg-type]
    try:
        yield
    finally:
        module._parameters.update(originals)


def deliver_rows(call: Call, gradients: Mapping[str, Tensor]) -> None:
    """Deliver gradients of shape [rows, *parameter shape], by attribute."""
    by_name: dict[str, Tensor] = {}
    for attribute, name in call.names.items():
        value = gradients[attribute]
        by_name[name] = by_name.get(name, 0) + value.reshape(call.tape.units, -1, *value.shape[1:]).float().sum(1)
    call.tape.deliver({name: Dense(value, disposable=True) for name, value in by_name.items()})


def generic(call: Call, *args: Any, **kwargs: Any) -> Any:
    rows = call.tape.rows
    copies = dict(zip(call.names, _PerRow.apply(call.tape.anchor, call), strict=True))
    if rows == 1:
        with substituted(call.module, {attribute: copy[0] for attribute, copy in copies.items()}):
            return call.forward(*args, **kwargs)

    leaves, structure = pytree.tree_flatten((args, kwargs))
    batched = {
        index: call.by_row(leaf, 0).unflatten(0, (rows, -1))
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, Tensor) and leaf.ndim
    }
    if not batched:
        raise LayoutError(f"the module of '{next(iter(call.names.values()))}' takes no input per record")

    def one_row(parameters: dict[str, Tensor], inputs: dict[int, Tensor]) -> Any:
        row_args, row_kwargs = pytree.tree_unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)], structure)
        with substituted(call.module, parameters):
            return call.forward(*row_args, **row_kwargs)

    outputs = torch.vmap(one_row, randomness="different")(copies, batched)
    return pytree.tree_map(lambda output: output.flatten(0, 1), outputs)


class _PerRow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, call: Call) -> tuple[Tensor, ...]:
        ctx.call = call
        values = map(call.constant, call.names)
        return tuple(value.expand(call.tape.rows, *value.shape) for value in values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None]:
        deliver_rows(ctx.call, dict(zip(ctx.call.names, gradients, strict=True)))
        return None, None
