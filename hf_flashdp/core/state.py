"""What a model could carry from one record to the next, or into its saved weights, and putting it back."""

import itertools
import operator
import types
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import compat
from . import origins

_SEQUENCES = (list, set, deque)
_ARRAY_DTYPES = ("float64", "float32", "float16", "int64", "int32", "uint8", "bool")
_DEPTH = 4  # of containers within containers
_LARGE_TABLE = 2**16  # whole-number buffers above this are masks and quantised weights, too large to copy
_COPIED_BYTES = 2**24  # the smallest weights are copied up to this total, and a foreign module's frozen ones always


class Contents:
    """A record of the Python objects in a model, which can tell whether they have changed and put them back.

    It covers the modules' classes, attributes and hooks, and the containers that the attributes hold. It collects the
    tensors, but their values are left to `Snapshot`.

    Every comparison is by identity and runs in C, since it is made after each pass.
    """

    def __init__(self, model: nn.Module) -> None:
        self.modules: list[nn.Module] = []
        self.tensors: dict[int, Tensor] = {}
        self._dicts: list[dict[Any, Any]] = []
        self._iterables: list[Any] = []  # the lists and sets, and the dicts whose keys can be data
        self._seen: set[int] = set()
        self._visit(model, _DEPTH)
        self.take()

    def _visit(self, value: Any, depth: int) -> None:
        """Collect the modules, tensors and containers within `value`, through at most `depth` containers in a row."""
        if value is None or isinstance(value, int | float | str) or id(value) in self._seen:
            return
        self._seen.add(id(value))
        if isinstance(value, Tensor):
            self.tensors[id(value)] = value
        elif type(value) is np.ndarray and value.dtype in _ARRAY_DTYPES and value.flags.carray:
            self.tensors[id(value)] = torch.from_numpy(value)  # it shares the array's memory
        elif isinstance(value, nn.Module):
            self.modules.append(value)
            self._dicts += [vars(value), *compat.tables_of(value)]
            attributes = (item for key, item in vars(value).items() if key not in compat.MODULE_ATTRIBUTES)
            weights = () if compat.is_sharded(value) else value.parameters(False)
            for item in (*attributes, *weights, *value.buffers(False), *value.children()):
                self._visit(item, _DEPTH)
        elif depth and (held := value if isinstance(value, (dict, tuple, *_SEQUENCES)) else _fields(value)) is not None:
            if isinstance(held, dict):
                self._dicts.append(held)
            if not isinstance(held, tuple):  # which cannot change, though its items can
                self._iterables.append(held)
            for item in list(held.values() if isinstance(held, dict) else held):
                self._visit(item, depth - 1)

    def _now(self) -> tuple[list[int], list[object]]:
        """The length of each container, and one list of all their items that ends with the modules' classes."""
        lengths = [*map(len, self._dicts), *map(len, self._iterables)]
        parts = (*map(dict.values, self._dicts), *self._iterables, map(type, self.modules))
        return lengths, list(itertools.chain.from_iterable(parts))

    def take(self) -> None:
        """Note the contents as they are now."""
        self._lengths, self._items = self._now()
        self._copies = [*map(dict, self._dicts), *map(list, self._iterables)]

    def has_changed(self) -> bool:
        lengths, items = self._now()
        return lengths != self._lengths or any(map(operator.is_not, items, self._items))

    def restore(self) -> None:
        """Put the classes and the containers' items back, in place, as they were at the last `take`."""
        if not self.has_changed():
            return
        for module, kind in zip(self.modules, self._items[len(self._items) - len(self.modules) :], strict=True):
            if type(module) is not kind:  # as after a parametrisation that was not taken off again
                module.__class__ = kind  # type: ignore[assignment]
        for live, saved in zip((*self._dicts, *self._iterables), self._copies, strict=True):
            # A dict that is among the iterables too is restored from its dict copy, and not from its list of keys.
            if (live or saved) and isinstance(live, dict) == isinstance(saved, dict):
                live.clear()
                (live.update if isinstance(live, dict | set) else live.extend)(saved)
        self._lengths, self._items = self._now()  # a set may come back in another order


def _fields(value: object) -> dict[str, Any] | None:
    """The attributes of a configuration, or of a plain object of the user's own."""
    kind = type(value)
    is_wanted = kind is types.SimpleNamespace or hasattr(kind, "model_type") or origins.is_own_class(kind)
    return getattr(value, "__dict__", None) if is_wanted else None


class Snapshot:
    """A copy of a model's state before a pass, with which the pass is undone.

    Guarantee: after `restore`, a pass has left no trace in the model's `Contents` or its buffers, so no record can
    reach a later one, or the saved model, through them. Dynamic RoPE's cached frequencies are the usual case.

    Foreign code, which is not a known library's, could also write to a weight or a large table, unseen by autograd.
    So with `has_foreign_code`, the frozen weights of its modules and the model's smallest weights are put back too.
    The others are too large to copy, and `changed_weight` finds a write to one of them.
    """

    def __init__(self, model: nn.Module, has_foreign_code: bool = False) -> None:
        self._contents = Contents(model)
        self._names = {id(value): name for name, value in (*model.named_parameters(), *model.named_buffers())}
        values = [value for value in self._contents.tensors.values() if _can_copy(value)]
        # Buffers and other plain tensors are copied in any case. Parameters are not of the type `Tensor` itself.
        kept = [v for v in values if type(v) is Tensor and (v.is_floating_point() or v.numel() <= _LARGE_TABLE)]
        self._watched: list[Tensor] = []  # the weights that get a checksum and no copy
        if has_foreign_code:
            copied = set(map(id, kept))
            self._watched = sorted((v for v in values if id(v) not in copied), key=lambda value: value.nbytes)
            foreign = (module for module in self._contents.modules if not origins.is_library(type(module)))
            frozen = {id(v) for module in foreign for v in module.parameters(False) if not v.requires_grad}
            totals = itertools.accumulate(value.nbytes for value in self._watched)
            kept += [v for v, n in zip(self._watched, totals, strict=True) if n <= _COPIED_BYTES or id(v) in frozen]
            copied = set(map(id, kept))
            self._watched = [value for value in self._watched if id(value) not in copied]
        self._kept = kept
        self._data = [value.data for value in kept]
        by_kind: dict[object, list[Tensor]] = {}  # one launch copies those of one type
        for value in self._data:
            by_kind.setdefault((value.device, value.dtype), []).append(value)
        self._values = [(live, [torch.empty_like(value) for value in live]) for live in by_kind.values()]
        self.take()

    def is_stale(self) -> bool:
        """Whether a tensor has been given other memory since this was made, as by `.data =` or `.to()`."""
        return list(map(Tensor.data_ptr, self._kept)) != list(map(Tensor.data_ptr, self._data))

    def take(self) -> None:
        """Note the state as it is now. The model must still have the same modules, containers and tensors."""
        self._contents.take()
        for live, saved in self._values:
            compat.copy_each(saved, live)
        self._checksums = self._checksums_now()

    def restore(self) -> None:
        self._contents.restore()
        if self.is_stale():
            for value, data in zip(self._kept, self._data, strict=True):
                value.data = data
        for live, saved in self._values:
            compat.copy_each(live, saved)

    def changed_weight(self) -> str | None:
        """The name of a weight that was written to since `take` and cannot be put back, or None."""
        checksums = zip(self._watched, self._checksums, self._checksums_now(), strict=True)
        return next((self._names.get(id(value), "a weight") for value, old, new in checksums if old != new), None)

    def _checksums_now(self) -> list[int]:
        """For each watched weight, the wrapping sum of its elements' bits. A write that keeps that sum is not seen."""
        if not self._watched:
            return []
        integers = {2: torch.int16, 4: torch.int32, 8: torch.int64}  # a sum of the bits, which no rounding can hide
        bits = (value.detach().view(integers.get(value.itemsize, torch.int8)) for value in self._watched)
        return torch.stack([each.sum(dtype=each.dtype).long().to(self._watched[0].device) for each in bits]).tolist()


def _can_copy(value: Tensor) -> bool:
    """Whether it is an ordinary dense tensor, with memory of its own for each element, that can be written to."""
    is_plain = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
    return is_plain and value.numel() > 0 and 0 not in value.stride() and not (value.is_inference() or value.is_meta)
