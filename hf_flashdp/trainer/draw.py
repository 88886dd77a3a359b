"""What Trainer's loop gets in place of batches. The run makes the draws itself."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import TrainingArguments

from ..clipping.batches import MicroBatch
from ..core.plan import Sampling

_COUNTED = ("input_ids", "attention_mask")
SECOND_PASS = (
    "Cannot train privately: training_step tries to run the model itself, or to step twice. It is given no records, "
    "because only the private step may see them. For a loss that needs two passes, as in adversarial training, make "
    "both in compute_loss, which sees one record at a time."
)


class Draw(dict[str, Tensor]):
    """The placeholder that Trainer gets for a step's batch.

    It is empty, but with raw metrics it gets the tokens for Trainer to count.
    """

    _is_taken = False

    def take_once(self) -> None:
        if self._is_taken:
            raise ValueError(SECOND_PASS)
        self._is_taken = True

    def __missing__(self, key: str) -> Tensor:
        return torch.empty(0) if key in _COUNTED else self._refuse()

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "Cannot train privately: training_step reads or changes its inputs, which are only a placeholder for the "
            "whole draw of records. Change them in the data collator or in compute_loss, which see one at a time."
        )

    __setitem__ = __delitem__ = update = _refuse


class TokenCount:
    """Collects a step's tokens, for `log_raw_train_metrics`."""

    def __init__(self) -> None:
        self._parts: list[dict[str, Any]] = []

    def add(self, batch: MicroBatch) -> None:
        units = [batch] if batch.alone else batch.taken_apart()
        self._parts += [record for unit in units for record in unit.alone if "input_ids" in record]

    def move_to(self, draw: Draw, is_counted: bool) -> None:
        for key in _COUNTED if is_counted else ():
            values = [part.get(key, torch.ones_like(part["input_ids"])).flatten() for part in self._parts]
            dict.__setitem__(draw, key, torch.cat(values) if values else torch.empty(0))
        self._parts.clear()


def step_counter(sampling: Sampling) -> DataLoader[int]:
    """A loader of one `Draw` for each step of an epoch, over as many items as there are units."""
    units: Any = range(sampling.population)
    return DataLoader(units, sampling.batch_size, collate_fn=lambda _: Draw(), generator=torch.Generator())


def loading_options(args: TrainingArguments) -> dict[str, Any]:
    return {
        "num_workers": args.dataloader_num_workers,
        "pin_memory": args.dataloader_pin_memory and args.device.type == "cuda",
        "persistent_workers": args.dataloader_persistent_workers,
        "prefetch_factor": args.dataloader_prefetch_factor,
        "multiprocessing_context": getattr(args, "dataloader_multiprocessing_context", None),
    }
