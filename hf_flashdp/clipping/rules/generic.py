"""Any other module: each row gets its own view of the parameters, so autograd keeps their gradients apart.

This is exact, and holds one dense gradient per row. It also serves a module with submodules, such as ViT's embeddings,
when a parameter inside it has no rule of its own.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from flashdp_kernels import Dense

from ...compat import pytree
from ..input_layouts import LayoutError
from .call import Call


@contextlib.contextmanager
def substituted(module: nn.Module, values: Mapping[str, Tensor]) -> Iterator[None]:
    """Let `values` stand in for the module's parameters, by their paths within it."""
    places = [(*_place(module, path), value) for path, value in values.items()]
    originals = [(held, key, held[key]) for held, key, _ in places]
    for held, key, value in places:
        held[key] = value
    try:
        yield
    finally:
        for held, key, value in originals:
            held[key] = value


def _place(module: nn.Module, path: str) -> tuple[dict[str, Any], str]:
    """The table of parameters that holds the one at `path`, and its key there."""
    owner, _, key = path.rpartition(".")
    return (module.get_submodule(owner) if owner else module)._parameters, key


def deliver_rows(call: Call, gradients: Mapping[str, Tensor]) -> None:
    """Sum gradients of shape [rows, *parameter shape], given by attribute, over each unit, and deliver them."""
    tape = call.tape
    by_name = dict[str, Tensor]()
    for attribute, name in call.names.items():
        value = gradients[attribute]
        value = value.reshape(tape.units, -1, *value.shape[1:]).sum(1, dtype=torch.float32)
        by_name[name] = by_name[name] + value if name in by_name else value
    by_group: dict[int, dict[str, Dense]] = {}
    for name, value in by_name.items():
        by_group.setdefault(tape.settings.group_of[name], {})[name] = Dense(value, disposable=True)
    for group in by_group.values():
        tape.deliver(group)


def generic(call: Call, *args: Any, **kwargs: Any) -> object:
    """Run the module's own forward under vmap, each row with its own view of the parameters.

    All the rows take one set of launches.
    """
    rows = call.tape.rows
    copies = dict(zip(call.names, _PerRow.apply(call.tape.anchor, call), strict=True))
    if rows == 1:
        with substituted(call.module, {attribute: copy.squeeze(0) for attribute, copy in copies.items()}):
            return call.forward(*args, **kwargs)

    # A position in the cache is the same for every row, whatever its length.
    shared = {key: kwargs.pop(key) for key in ("cache_position",) if key in kwargs}
    leaves, structure = pytree.tree_flatten((args, kwargs))
    batched = {
        index: call.by_row(leaf, 0, index).unflatten(0, (rows, -1))
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, Tensor) and leaf.ndim
    }
    if not batched:
        raise LayoutError(f"the module of '{next(iter(call.names.values()))}' takes no input per record")
    result: list[Any] = []  # the outputs, with None for each tensor, and their structure

    def one_row(parameters: dict[str, Tensor], inputs: dict[int, Tensor]) -> list[Tensor]:
        row_args, row_kwargs = pytree.tree_unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)], structure)
        with substituted(call.module, parameters):
            outputs, shape = pytree.tree_flatten(call.forward(*row_args, **row_kwargs, **shared))
        result[:] = [[None if isinstance(output, Tensor) else (output,) for output in outputs], shape]
        return [output for output in outputs if isinstance(output, Tensor)]

    # Under vmap, attention cannot see that its mask needs a gradient, and would pick a kernel that gives none.
    with sdpa_kernel(SDPBackend.MATH) if call.module._modules else contextlib.nullcontext():
        tensors = iter(torch.vmap(one_row, randomness="different")(copies, batched))
    return pytree.tree_unflatten([other[0] if other else next(tensors).flatten(0, 1) for other in result[0]], result[1])


class _PerRow(torch.autograd.Function):
    """Gives each row a view of a module's parameters, and delivers the views' gradients."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, call: Call) -> tuple[Tensor, ...]:
        ctx.call = call
        values = (held[key].detach() for held, key in (_place(call.module, path) for path in call.names))
        return tuple(value.expand(call.tape.rows, *value.shape) for value in values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None]:
        deliver_rows(ctx.call, dict(zip(ctx.call.names, gradients, strict=True)))
        return None, None
