"""A draw, in the form of the mapping that Trainer passes to `training_step` and, for raw metrics, counts tokens in."""

from typing import NoReturn

import torch
from torch import Tensor

from ..clipping.batches import MicroBatch

_COUNTED = ("input_ids", "attention_mask")


class Draw(dict[str, Tensor]):
    def __init__(self, batches: list[MicroBatch], is_counted: bool) -> None:
        self.batches = batches
        super().__init__({key: self.__missing__(key) for key in _COUNTED if is_counted})

    def __missing__(self, key: str) -> Tensor:
        if key not in _COUNTED:
            self._refuse()
        parts = [part for batch in self.batches for part in batch.alone or [batch.inputs] if "input_ids" in part]
        values = [part.get(key, torch.ones_like(part["input_ids"])).flatten() for part in parts]
        return torch.cat(values) if values else torch.empty(0)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "Cannot train privately: training_step gets a whole draw, not a batch that it could read or change. "
            "Change the records in the data collator or in compute_loss, which see one at a time."
        )

    __setitem__ = __delitem__ = update = _refuse
