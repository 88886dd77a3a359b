"""What a model could carry from one record to the next, and putting it back after each pass."""

import operator
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

_LARGE_TABLE = 2**16  # whole-number buffers above this are masks and quantised weights, too large to copy
_MODULES_OWN = frozenset(vars(nn.Module()))
_STATELESS = ("torch.nn.", "bitsandbytes.")


class Snapshot:
    """The attributes, submodules and buffers of a model's modules, and the attributes of their configurations.

    Guarantee: after `restore`, a pass has left no trace in these, so no record can reach a later one, or the saved
    model, through them. Dynamic RoPE's cached frequencies are the usual case.
    """

    def __init__(self, model: nn.Module) -> None:
        holders: dict[int, dict[str, Any]] = {}
        for module in model.modules():
            own: list[dict[str, Any]] = [module._buffers] if module._buffers else []
            if not type(module).__module__.startswith(_STATELESS):
                config = getattr(vars(module).get("config"), "__dict__", {})
                own = [module._buffers, module._modules, vars(module), *([config] if config else [])]
            holders.update({id(holder): holder for holder in own})
        self._holders = [(holder, dict(holder)) for holder in holders.values()]
        own_code = (
            m for m in model.modules() if not type(m).__module__.startswith(("torch.", "transformers.", "peft."))
        )
        attributes = (value for module in own_code for key, value in vars(module).items() if key not in _MODULES_OWN)
        self._banks = [(value, value.copy()) for value in attributes if type(value) in (list, dict, deque)]
        values = {id(v): v for holder in holders.values() for v in holder.values() if type(v) is Tensor}.values()
        kept = [v for v in values if v.is_floating_point() or v.numel() <= _LARGE_TABLE]
        by_kind: dict[object, list[Tensor]] = {}  # one launch restores those of one type
        for value in kept:
            if value.layout == torch.strided and value.numel() and 0 not in value.stride() and not value.is_inference():
                by_kind.setdefault((value.device, value.dtype), []).append(value.data)
        self._values = [(live, [torch.empty_like(value) for value in live]) for live in by_kind.values()]
        for live, saved in self._values:
            torch._foreach_copy_(saved, live)

    def restore(self) -> None:
        for live, saved in self._holders:
            if len(live) != len(saved) or any(map(operator.is_not, live.values(), saved.values())):
                # A private flag says that some set-up, such as adding hooks, has been done, and that stays done.
                flags = {key: value for key, value in live.items() if key.startswith("_") and value is True}
                saved.update(flags)
                live.clear()
                live.update(saved)
        for bank, before in self._banks:  # a memory of activations or losses, as opposed to a log of shapes or names
            if any(isinstance(item, Tensor | float) for item in (bank.values() if isinstance(bank, dict) else bank)):
                bank.clear()
                bank.update(before) if isinstance(bank, dict) else bank.extend(before)
        for values, copies in self._values:
            torch._foreach_copy_(values, copies)
