"""Temporary changes to a model, each undone on exit."""

import contextlib
from collections.abc import Callable, Iterator

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle


@contextlib.contextmanager
def replaced_forward(module: nn.Module, forward: Callable[..., object]) -> Iterator[None]:
    previous = vars(module).get("forward")
    module.forward = forward
    try:
        yield
    finally:
        if previous is None:
            vars(module).pop("forward", None)
        else:
            module.forward = previous


def guard(name: str, parameter: Tensor) -> RemovableHandle:
    """Rules keep parameters out of the graph, so any gradient that autograd brings to one has skipped clipping."""

    def refuse(gradient: Tensor | None) -> None:
        raise BypassError(name)

    return parameter.register_hook(refuse)


class BypassError(ValueError):
    """A parameter is in the graph, which the rules keep them out of."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"Cannot train privately: a gradient reached '{name}' without passing through clipping. The parameter is "
            "used outside its own module's forward. Freeze it, or use it by calling its module."
        )
        self.name = name
