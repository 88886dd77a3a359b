"""Finds foreign code in a model: code that is not a known library's, by `core.origins`.

Records share a padded batch only through code that we know, or that the user vouches for. No experiment can vouch for
code that nobody has read.
"""

import functools
import inspect
import types
from collections.abc import Callable, Iterator

from torch import nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .. import compat
from ..clipping.rules import has_registered_rule
from ..core import origins

_NOT_IN_A_PASS = frozenset({"save_pretrained", "push_to_hub", "generate", "prepare_inputs_for_generation"})


def foreign_code(model: nn.Module) -> str | None:
    """The first module or hook of `model` that runs foreign code, in words. None if there is none."""
    for hook in (hook for table in compat.GLOBAL_HOOKS for hook in table.values()):
        if is_foreign(hook):
            return f"the global hook {_name_of(hook)}"
    has_foreign_method: Callable[[type], bool] = functools.cache(_has_foreign_method)
    for name, module in model.named_modules():
        place = f"'{name}' ({type(module).__name__})" if name else type(module).__name__
        for hook in compat.hooks_of(module):
            if is_foreign(hook):
                return f"the hook {_name_of(hook)} on {place}"
        if not has_registered_rule(module) and (has_foreign_method(type(module)) or _holds_foreign_code(module)):
            return place
    return None


def is_foreign(function: object) -> bool:
    """Whether `function`, or anything that it wraps, is foreign code."""
    return not all(map(origins.is_library, _functions_in(function, set())))


def _has_foreign_method(kind: type) -> bool:
    """Whether calling an instance runs foreign code: in `forward`, in the methods that it names, and so on.

    So a subclass that only adds an `__init__` is not foreign.
    """
    waiting = ["forward", "__call__"]
    seen = set[str]()
    while waiting:
        seen.add(name := waiting.pop())
        for function in _functions_in(inspect.getattr_static(kind, name, None), set()):
            names = function.__code__.co_names
            # The user may have replaced a global function that it calls. One from any installed package is accepted.
            used = (one for key in names if type(one := function.__globals__.get(key)) is types.FunctionType)
            if not origins.is_library(function) or not all(map(origins.is_installed, used)):
                return True
            waiting += [key for key in names if key not in seen and key not in waiting and key != "__init__"]
    return False


def _holds_foreign_code(module: nn.Module) -> bool:
    """Whether the instance holds foreign code: a method, an activation, an attention function or a tensor class."""
    attention = getattr(vars(module).get("config"), "_attn_implementation", None)
    held = [value for key, value in vars(module).items() if callable(value) and key not in _NOT_IN_A_PASS]
    held += [ALL_ATTENTION_FUNCTIONS[attention]] if attention in ALL_ATTENTION_FUNCTIONS else []
    tensors = (*module.parameters(False), *module.buffers(False))
    return any(map(is_foreign, held)) or not all(map(origins.is_library, set(map(type, tensors))))


def _functions_in(item: object, seen: set[int]) -> Iterator[types.FunctionType]:
    """The Python functions that calling `item` starts with: itself, and those that it wraps or closes over."""
    is_method = isinstance(item, property | staticmethod | classmethod)
    if id(item) in seen or isinstance(item, nn.Module | type) or not (callable(item) or is_method):
        return
    seen.add(id(item))
    inner = [getattr(item, name, None) for name in ("__wrapped__", "__func__", "fget")]
    if isinstance(item, types.FunctionType):
        yield item
        inner += [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
    elif isinstance(item, functools.partial):
        inner += [item.func, *item.args, *item.keywords.values()]
    else:
        inner.append(inspect.getattr_static(type(item), "__call__", None))
    for part in inner:
        yield from _functions_in(part, seen)


def _name_of(hook: object) -> str:
    return getattr(getattr(hook, "func", hook), "__name__", type(hook).__name__)
