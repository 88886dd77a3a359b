"""Temporary changes to a model, each undone on exit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn


@contextlib.contextmanager
def replaced_forward(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    previous = vars(module).get("forward")
    module.forward = forward
    try:
        yield
    finally:
        if previous is None:
            vars(module).pop("forward", None)
        else:
            module.forward = previous


@contextlib.contextmanager
def without_hub_kernels(model: nn.Module) -> Iterator[None]:
    """transformers puts its hub kernels in afresh at each switch between train and eval, over any other patch."""
    users: list[Any] = [module for module in model.modules() if vars(module).get("_use_kernels")]
    for module in users:
        module.use_kernels = False
    try:
        yield
    finally:
        for module in users:
            module.use_kernels = True


def guard(name: str, parameter: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Rules keep parameters out of the graph, so any gradient that autograd brings to one has skipped clipping."""

    def refuse(gradient: Tensor | None) -> None:
        raise UnclippedGradientError(
            f"Cannot train privately: a gradient reached '{name}' without passing through clipping. The parameter "
            "is used outside its own module's forward, or its module also has trainable submodules. Freeze it, "
            "or move it into a leaf module and use it by calling that module."
        )

    return parameter.register_hook(refuse)


class UnclippedGradientError(ValueError):
    """A gradient reached a trainable parameter without passing through clipping."""
