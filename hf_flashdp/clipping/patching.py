"""Temporary changes to a model, each undone on exit."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial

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


@contextlib.contextmanager
def replaced(home: object, **functions: Callable[..., object]) -> Iterator[None]:
    """Each of `functions` takes the place of its namesake in `home`, and gets that as its first argument."""
    originals = {name: getattr(home, name) for name in functions if hasattr(home, name)}
    for name, original in originals.items():
        setattr(home, name, partial(functions[name], original))
    try:
        yield
    finally:
        for name, original in originals.items():
            setattr(home, name, original)


class Guard:
    """A parameter's hook that is ours, and so stays on while the user's are hidden. It sees no gradient."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check

    def __call__(self, _: Tensor | None) -> None:
        self._check()


def guard(name: str, parameter: Tensor) -> RemovableHandle:
    """Hook `parameter` to raise `BypassError` if autograd brings it a gradient.

    Rules keep parameters out of the graph, so any such gradient has skipped clipping.
    """

    def refuse() -> None:
        raise BypassError(name)

    return parameter.register_hook(Guard(refuse))


@contextlib.contextmanager
def hidden_hooks(parameters: Iterable[Tensor]) -> Iterator[list[tuple[Tensor, Callable[[Tensor], Tensor | None]]]]:
    """Take the user's hooks off `parameters`, so that none sees one record's gradient.

    Yields each parameter and hook, for the caller to run on the noised gradient.
    """
    tables = [(parameter, table) for parameter in parameters if (table := parameter._backward_hooks)]
    hooks = [(p, table, key, table[key]) for p, table in tables for key in table if type(table[key]) is not Guard]
    for _, table, key, _ in hooks:
        del table[key]
    try:
        yield [(parameter, hook) for parameter, _, _, hook in hooks]
    finally:
        for _, table, key, hook in hooks:
            table[key] = hook


class BypassError(ValueError):
    """A gradient would reach the parameter `name` through autograd, and so without being clipped by a rule."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"Cannot train privately: a gradient reached '{name}' without passing through clipping. The parameter is "
            "used outside its own module's forward. Freeze it, or use it by calling its module."
        )
        self.name = name
