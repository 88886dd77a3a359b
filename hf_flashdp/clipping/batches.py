"""Micro-batches, built so that no record can influence how another is presented to the model.

A collator that sees several records can pack, mix or left-pad them, and then one record changes the others'
gradients. So it only ever sees one. The padding is done here, on the right, behind an attention mask.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

IGNORED_LABEL = -100
Record = dict[str, Tensor]  # every tensor has one row
Unit = Sequence[Record]  # what is protected together: one record, or some of one user's

_PADDING = {
    "attention_mask": 0,
    "token_type_ids": 0,
    "position_ids": 0,
    "labels": IGNORED_LABEL,
    "shift_labels": IGNORED_LABEL,
}


@dataclass(frozen=True)
class MicroBatch:
    """`units` units, each on the same number of consecutive rows."""

    inputs: dict[str, Tensor]
    weights: Tensor  # [rows]: the row's share of its unit's loss; zero for a filler row
    units: int
    fold: int = 1  # how many rows the model makes of each, as of a multiple-choice record's options

    def to(self, device: torch.device) -> "MicroBatch":
        inputs = {key: value.to(device, non_blocking=device.type == "cuda") for key, value in self.inputs.items()}
        return MicroBatch(inputs, self.weights.to(device, non_blocking=device.type == "cuda"), self.units)

    def pin_memory(self) -> "MicroBatch":
        inputs = {key: value.pin_memory() for key, value in self.inputs.items()}
        return MicroBatch(inputs, self.weights.pin_memory(), self.units)

    def weightless(self) -> "MicroBatch":
        return dataclasses.replace(self, weights=torch.zeros_like(self.weights))


def as_record(collated: Any) -> Record:
    """Check what the collator made of one row of the dataset."""
    if not isinstance(collated, Mapping):
        raise ValueError(f"The data collator returned a {type(collated).__name__}. It must return a dict of tensors.")
    record = {key: value for key, value in collated.items() if value is not None}
    for key, value in record.items():
        if not isinstance(value, Tensor) or value.ndim == 0 or len(value) != 1:
            raise ValueError(
                f"Cannot train privately: the data collator's '{key}' is not a tensor with one row per record. "
                "Use a collator that pads, not one that packs or flattens records."
            )
    return record


@dataclass(frozen=True)
class Batching:
    """How a draw is cut into micro-batches."""

    size: int  # the most rows in one, unless a single unit has more
    pad: bool = True  # if not, only records of equal length share one
    pad_token_id: int = 0

    def cut(self, units: Sequence[Unit]) -> list[MicroBatch]:
        alike: dict[Hashable, list[Unit]] = {}
        for unit in sorted(units, key=lambda unit: (-len(unit), -max(map(length_of, unit)))):  # least padding
            forms = {self._form(record) for record in unit}
            if len(forms) > 1:
                raise ValueError(
                    "The records of one privacy unit differ in their fields or shapes, and cannot be padded to "
                    "match. Give every record the same fields and, apart from its tokens, the same shapes."
                )
            alike.setdefault(forms.pop(), []).append(unit)
        return [self.stack(part) for group in alike.values() for part in self._parts(group)]

    def stack(self, units: Sequence[Unit], length: int = 0) -> MicroBatch:
        """One micro-batch of `units`, at least `length` tokens long."""
        depth = max(map(len, units))
        # A unit is filled up with its own first record, which can poison nobody else.
        rows = [unit[index if index < len(unit) else 0] for unit in units for index in range(depth)]
        weights = [1 / len(unit) if index < len(unit) else 0.0 for unit in units for index in range(depth)]
        length = max(length, *map(length_of, rows))
        # Without a mask, transformers reads position_ids that restart as packed sequences; with one it does not.
        if any(length_of(row) < length or ("position_ids" in row and self._is_paddable(row)) for row in rows):
            rows = [self._padded(row, length) for row in rows]
        inputs = {key: torch.cat([row[key] for row in rows]) for key in rows[0]}
        return MicroBatch(inputs, torch.tensor(weights), len(units))

    def _parts(self, units: list[Unit]) -> Iterator[list[Unit]]:
        start = 0
        while start < len(units):
            count = max(1, self.size // len(units[start]))
            yield units[start : start + count]
            start += count

    def _is_paddable(self, record: Record) -> bool:
        others = (key for key in record if key != "labels")
        return self.pad and "input_ids" in record and all(_is_per_token(record, key) for key in others)

    def _form(self, record: Record) -> Hashable:
        paddable = self._is_paddable(record)
        return frozenset(
            (key, value.dtype, None if paddable and _is_per_token(record, key) else value.shape)
            for key, value in record.items()
        )

    def _padded(self, record: Record, length: int) -> Record:
        record = {"attention_mask": torch.ones_like(record["input_ids"]), **record}
        margin = (0, length - length_of(record))
        return {
            key: functional.pad(value, margin, value=_PADDING.get(key, self.pad_token_id))
            if _is_per_token(record, key)
            else value
            for key, value in record.items()
        }


def length_of(record: Record) -> int:
    return record["input_ids"].shape[-1] if "input_ids" in record else 0


def _is_per_token(record: Record, key: str) -> bool:
    value = record[key]
    if key == "labels" and value.is_floating_point():
        return False
    return (key == "input_ids" or key in _PADDING) and value.shape == (1, length_of(record))
