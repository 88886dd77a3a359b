"""A record's form: its keys, its tensors' shapes and types, and all its other values."""

from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor
from transformers import BatchEncoding

from ..core.draws import Record
from .host_copies import to_device
from .records import is_all_set

_PLAIN = (type(None), bool, int, float, str, bytes)
_ONES = "ones"  # a full mask is part of the form, so that a model can still see that it is full


def taken_apart(record: Record) -> tuple[Hashable, list[Tensor]]:
    """The form, and the tensors in order. The form is None if the record holds anything that cannot be stacked."""
    tensors: list[Tensor] = []
    try:
        return _form(record, "", tensors), tensors
    except TypeError:
        return None, tensors


def _form(value: Any, key: object, tensors: list[Tensor]) -> Any:
    """The form of `value`, which lies under `key`. Appends its tensors to `tensors`. TypeError if it has no form."""
    kind = type(value)
    if kind is Tensor and not (value.requires_grad or value.is_sparse or value.is_nested):
        if isinstance(key, str) and key.endswith("attention_mask") and is_all_set(value == 1):
            return _ONES, value.shape, value.dtype
        tensors.append(value)
        return Tensor, value.shape, value.dtype, value.is_cpu
    if kind is list or kind is tuple:
        return kind, tuple([_form(item, key, tensors) for item in value])
    if kind is dict or kind is BatchEncoding:
        return kind, tuple([(name, _form(item, name, tensors)) for name, item in value.items()])
    if kind in _PLAIN:
        return kind, value
    raise TypeError


def built(form: Any, tensors: Iterator[Tensor], device: torch.device) -> Any:
    """The record that has this form and these tensors."""
    kind, content = form[:2]
    if kind is Tensor:
        return next(tensors)
    if kind == _ONES:
        return to_device(torch.ones(content, dtype=form[2]), device)
    if kind in _PLAIN:
        return content
    if kind in (list, tuple):
        return kind(built(item, tensors, device) for item in content)
    return kind({name: built(item, tensors, device) for name, item in content})
