"""The ways in which one record could still reach another under vmap, or get a gradient that is not its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .. import compat

_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_GRAD_FN = Tensor.grad_fn.__get__  # type: ignore[attr-defined, union-attr]


class VmapWatch(TorchFunctionMode):
    """Sees each of torch's functions that a vectorised pass calls, and fails the pass unless vmap keeps it exact.

    An error fails the pass even if the user's code catches it: all the records would take that `except` for one.
    `own` is the one autograd function that may step out of vmap.
    """

    def __init__(self, own: type) -> None:
        super().__init__()
        self._own = own
        self._seed = torch.initial_seed()
        self._error: Exception | None = None

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        error = self._error
        self._error = None
        if error is not None and details[0] is None:
            raise error

    def __torch_function__(self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        try:
            if problem := self._problem(func, args, kwargs or {}):
                raise RuntimeError(problem)
            if func == _REQUIRES_GRAD:  # vmap always says no, and a hook behind that test would be left out
                return compat.without_vmap(args[0]).requires_grad
            return func(*args, **kwargs or {})
        except Exception as error:
            self._error = error
            raise

    def _problem(self, func: Callable, args: tuple, kwargs: dict) -> str | None:
        """Why this call is not exact under vmap, or None if it is."""
        if kwargs.get("generator") is not None or torch.initial_seed() != self._seed:
            return "it draws with a seed of its own, so a record's numbers would follow its place in the batch"
        if func == _GRAD_FN and compat.is_vmapped(args[0]):
            return "it reads grad_fn, as a backward hook does"
        has_padding = func is torch.embedding or (func is functional.embedding and kwargs["padding_idx"] is not None)
        if has_padding and any(compat.without_vmap(value).requires_grad for value in args[:2]):
            return "vmap applies an embedding's padding_idx to the first record alone"
        is_function = args and isinstance(args[0], type) and issubclass(args[0], torch.autograd.Function)
        has_own_rule = is_function and args[0] is not self._own and not args[0].generate_vmap_rule
        if has_own_rule or getattr(func, "namespace", "aten") not in ("aten", "higher_order"):
            return "it calls an operation whose own vmap rule would see all the records"
        return None
