"""Micro-batches, built so that no record can influence how another is presented to the model.

A collator that sees several records can pack, mix or left-pad them, and then one record changes the others'
gradients. So it only ever sees one. The padding is done here, on the right, behind an attention mask.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..compat import pytree
from ..core.draws import Record, Unit
from . import forms
from .host_copies import to_device
from .records import IGNORED_LABEL, Schema, is_all_set, length_of

T = TypeVar("T")


@dataclass(frozen=True)
class MicroBatch:
    """The records of one forward and backward pass.

    Either `inputs` holds `units` units, each on the same number of consecutive rows, or `alone` holds the records of
    one unit, which go through the model one at a time.
    """

    inputs: dict[str, Tensor]
    weights: Tensor  # [rows]: the row's share of its unit's loss; zero for a filler row
    units: int
    fold: int = 1  # how many rows the model makes of each, as of a multiple-choice record's options
    shapes: Sequence[dict[str, torch.Size]] = ()  # each row's fields, before padding
    most_labelled: int | None = None  # no unit has more labels. It is counted here, so that a GPU is not waited for
    alone: Unit = ()
    form: Hashable = None  # if it is set, the rows are vectorised, and `inputs` holds the form's tensors in order

    @classmethod
    def unbatched(cls, unit: Unit) -> "MicroBatch":
        """One unit whose records go alone. Its loss is their mean."""
        return cls({}, torch.full((len(unit),), 1 / len(unit)), 1, alone=unit)

    def extents(self) -> dict[str, int]:
        """What the first axis of a layer's input can be a multiple of: the rows, or their source or target tokens."""
        keys = {
            "source": "input_ids",
            "target": "decoder_input_ids" if "decoder_input_ids" in self.inputs else "labels",
        }
        tokens = {name: self.inputs[key].numel() for name, key in keys.items() if key in self.inputs}
        return {name: size for name, size in {"rows": len(self.weights) * self.fold, **tokens}.items() if size}

    def row(self, index: int) -> Record:
        """The record on that row, as it was before padding."""
        if self.form:
            return forms.built(self.form, (value[index] for value in self.inputs.values()), self.weights.device)
        places = {key: (slice(index, index + 1), *map(slice, shape[1:])) for key, shape in self.shapes[index].items()}
        # `stack` may have dropped a mask that was all ones.
        full = (
            {} if places.keys() <= self.inputs.keys() else {"attention_mask": torch.ones_like(self.inputs["input_ids"])}
        )
        return {key: (self.inputs | full)[key][place] for key, place in places.items()}

    def taken_apart(self) -> Iterator["MicroBatch"]:
        """Each unit as an `unbatched` micro-batch, without padding or filler rows."""
        for rows in torch.arange(len(self.weights)).view(self.units, -1).tolist():
            if unit := [self.row(index) for index in rows if self.weights[index]]:
                yield MicroBatch.unbatched(unit)

    def to(self, device: torch.device) -> "MicroBatch":
        return self._mapped(lambda value: to_device(value, device))

    def pin_memory(self) -> "MicroBatch":
        return self._mapped(Tensor.pin_memory)

    def weightless(self) -> "MicroBatch":
        """A copy in which every row is filler, and so adds nothing to the sums."""
        return dataclasses.replace(self, weights=torch.zeros_like(self.weights))

    def _mapped(self, move: Callable[[Tensor], Tensor]) -> "MicroBatch":
        inputs = {key: move(value) for key, value in self.inputs.items()}
        alone = [pytree.tree_map_only(Tensor, lambda value: move(value.contiguous()), record) for record in self.alone]
        return dataclasses.replace(self, inputs=inputs, weights=move(self.weights), alone=alone)


@dataclass(frozen=True)
class Batching:
    """How a draw is cut into micro-batches. Which way a unit goes depends on its own records alone."""

    schema: Schema
    size: int  # the most rows in one, unless a single unit has more
    pad_token_id: int = 0
    most_tokens: float = math.inf  # in one, unless a single unit has more
    longest_padded: float = math.inf  # records longer than this are not padded, nor padded to
    needs_mask: bool = True  # if not, the model is causal, and so never sees padding on the right
    together: bool = True  # if not, no two records share a pass
    can_fall_back: bool = True  # whether a unit can go through plain autograd; if not, it is a micro-batch of its own

    def cut(self, units: Sequence[Unit]) -> list[MicroBatch]:
        """Put each unit in exactly one micro-batch: with others of its form where it has one, and else by itself."""
        alike: dict[Hashable, list[Unit]] = {}
        odd: list[Unit] = []
        known: dict[Hashable, Hashable] = {}
        units = [list(map(self.schema.without_padding, unit)) for unit in units]
        for unit in sorted(units, key=lambda unit: (-len(unit), -max(map(length_of, unit)))):  # least padding
            forms = {self._form(record, known) for record in unit}
            is_odd = None in forms or len(forms) > 1 or (len(unit) > 1 and not self.together)
            (odd if is_odd else alike.setdefault(forms.pop(), [])).append(unit)
        batches = [
            self.stack(part) for group in alike.values() for part in self._parts(group, length_of(group[0][0]) or 1)
        ]
        batches += [MicroBatch.unbatched(unit) if self.can_fall_back else self._by_itself(unit) for unit in odd]
        for batch in batches:
            for part in batch.alone or [batch.inputs]:
                self.schema.refuse_unknown_labels(part)
        return batches

    def stack(self, units: Sequence[Unit]) -> MicroBatch:
        """One micro-batch of `units`, whose records have the same fields, padded on the right."""
        rows, weights = self._rows(units)
        shapes = [{key: value.shape for key, value in row.items()} for row in rows]
        inputs = {key: self._joined(key, [row[key] for row in rows]) for key in rows[0]}
        fold = 1
        if "input_ids" in inputs:
            ids = inputs["input_ids"]
            lengths = [shape["input_ids"][-1] for shape in shapes]
            fold = math.prod(ids.shape[1:-1])
            mask = inputs.get("attention_mask")
            # Without a mask, attention takes its fastest kernel, and a GPU is not asked whether the mask is full.
            is_plain = "position_ids" not in inputs and (mask is None or int((mask == 1).sum()) == sum(lengths))
            if is_plain and not self.needs_mask:
                inputs.pop("attention_mask", None)
            elif mask is None and min(lengths) < ids.shape[-1]:
                inputs["attention_mask"] = _is_within(lengths, ids).to(ids.dtype).contiguous()
        labels = inputs.get("shift_labels", inputs.get("labels"))
        most = None if labels is None else int((labels != IGNORED_LABEL).view(len(units), -1).sum(1).max())
        return MicroBatch(inputs, weights, len(units), fold, shapes, most)

    @staticmethod
    def _rows(units: Sequence[Sequence[T]]) -> tuple[list[T], Tensor]:
        """The units' records in order, the same number for each unit, and each row's share of its unit's loss.

        A short unit is filled up with its own first record at weight zero, which can poison nobody else.
        """
        depth = max(map(len, units))
        rows = [unit[index if index < len(unit) else 0] for unit in units for index in range(depth)]
        return rows, torch.tensor([(index < len(unit)) / len(unit) for unit in units for index in range(depth)])

    def _joined(self, key: str, values: list[Tensor]) -> Tensor:
        """One field of all the rows as one tensor, padded at the end of each axis."""
        shapes = {value.shape for value in values}
        if len(shapes) == 1:
            return torch.cat(values)
        is_label = key.endswith("labels") and key not in self.schema.own
        filling = IGNORED_LABEL if is_label else self.pad_token_id if key.endswith("input_ids") else 0
        joined = values[0].new_full((len(values), *list(map(max, *shapes))[1:]), filling)
        if joined.ndim == 2:
            return joined.masked_scatter_(_is_within([v.shape[1] for v in values], joined), torch.cat(values, 1))
        for index, value in enumerate(values):
            joined[index][tuple(map(slice, value.shape[1:]))] = value[0]
        return joined

    def _parts(self, units: list[Any], tokens: int = 1) -> Iterator[list[Any]]:
        """Split `units`, which come largest first, into as few micro-batches as fit. `tokens` is the length of a row.

        They are of even size: a small remainder would cost a full set of launches.
        """
        start = 0
        while left := len(units) - start:
            most = max(1, int(min(self.size, self.most_tokens / tokens)) // len(units[start])) if self.together else 1
            count = math.ceil(left / math.ceil(left / most))
            yield units[start : start + count]
            start += count

    def _form(self, record: Record, known: dict[Hashable, Hashable]) -> Hashable:
        """A key that is equal for records that can share a micro-batch. None if this one can share none.

        It depends on nothing but the record. `known` keeps the forms of the shapes that have been seen.
        """
        if not self.schema.required or not self.schema.required <= record.keys():
            return None
        fields = []
        is_full = True
        for key, value in record.items():
            if not isinstance(value, Tensor) or not value.ndim or not value.numel() or value.requires_grad:
                return None
            fields.append((key, value.dtype, value.shape))
            # A position that can attend to no real token attends to all, and so to the batch's padding too. Each option
            # of a multiple-choice record has padding of its own, but also a real first token, which all can see.
            if key in ("attention_mask", "decoder_attention_mask"):
                is_full &= is_all_set(value[..., 0] if value.ndim == 3 else value)
            # Positions that restart are read as packed documents, but only by some attentions and in some batches.
            if key == "position_ids" and not is_all_set(value.diff() == 1):
                return None
        if (outline := (is_full, *fields)) not in known:
            known[outline] = self._new_form(record, is_full) if self.schema.accepts(record) else None
        return known[outline]

    def _new_form(self, record: Record, is_full: bool) -> Hashable:
        """The record's fields, types and shapes, less any axis that may be padded. `is_full`: no mask forbids that."""
        is_short = all(length_of(record, key) <= self.longest_padded for key in record if self.schema.axis(record, key))
        is_paddable = is_short and is_full

        def shape(key: str) -> Hashable:
            if key in self.schema.own:
                return record[key].ndim
            return record[key].shape[:-1] if is_paddable and self.schema.axis(record, key) else record[key].shape

        return is_paddable, frozenset((key, value.dtype, shape(key)) for key, value in record.items())

    def _by_itself(self, unit: Unit) -> MicroBatch:
        """A unit that can share no micro-batch, as a padded one of its own: a split model has no plain autograd."""
        is_rows = all(isinstance(v, Tensor) and v.shape[:1] == (1,) for record in unit for v in record.values())
        if not is_rows or len({frozenset(record) for record in unit}) > 1:
            raise ValueError(
                "With fsdp or pipeline_stages, the records of a unit need the same fields, and each field must be a "
                "tensor with one row per record. Use a collator that pads, or use data parallel."
            )
        return self.stack([unit])


def _is_within(lengths: list[int], padded: Tensor) -> Tensor:
    """Which of the positions of `padded` hold a row's own tokens."""
    limits = torch.tensor(lengths, device=padded.device).view(-1, *[1] * (padded.ndim - 1))
    return (torch.arange(padded.shape[-1], device=padded.device) < limits).expand_as(padded)
