"""Micro-batches for the vectorised path: records of one form, stacked without padding."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.draws import Record, Unit
from . import forms
from .batches import Batching, MicroBatch
from .records import IGNORED_LABEL


@dataclass(frozen=True)
class Stacking(Batching):
    """Cuts a draw for vmap: units whose records all have one form are stacked with others of that form.

    Any other unit goes alone. That depends on its own records alone.
    """

    def cut(self, units: Sequence[Unit]) -> list[MicroBatch]:
        alike: dict[Hashable, list[list[list[Tensor]]]] = {}
        batches = []
        for unit in units:
            unit = list(map(self.schema.without_padding, unit))
            found, tensors = zip(*map(forms.taken_apart, unit), strict=True)
            if len(set(found)) == 1 and found[0] and all(map(_surely_has_labels, unit)):
                alike.setdefault(found[0], []).append(list(tensors))
            else:
                batches.append(MicroBatch.unbatched(unit))
        for form, group in alike.items():
            for part in self._parts(sorted(group, key=len, reverse=True)):
                rows, weights = self._rows(part)
                stacked = {str(index): torch.stack(values) for index, values in enumerate(zip(*rows, strict=True))}
                batches.append(MicroBatch(stacked, weights, len(part), form=form))
        for batch in batches:
            for record in batch.alone or [forms.built(batch.form, iter(batch.inputs.values()), batch.weights.device)]:
                self.schema.refuse_unknown_labels(record)
        return batches


@dataclass(frozen=True)
class PaddedStacking(Batching):
    """Cuts a draw into padded micro-batches whose rows then go through vmap.

    It is for a listed model that the rules cannot follow, as DeBERTa with its one table of positions for all rows.
    """

    def stack(self, units: Sequence[Unit]) -> MicroBatch:
        batch = super().stack(units)
        inputs = {key: value[:, None] for key, value in batch.inputs.items()}
        form, _ = forms.taken_apart({key: torch.zeros_like(value[0]) for key, value in inputs.items()})
        return MicroBatch(inputs, batch.weights, batch.units, form=form)

    def _form(self, record: Record, known: dict[Hashable, Hashable]) -> Hashable:
        return super()._form(record, known) if _surely_has_labels(record) else None


def _surely_has_labels(record: Record) -> bool:
    """False if the record's whole-number labels may all be ignored, so that it must go alone.

    Such a record has zero loss, which under vmap could not be told. The first of several labels does not count, since
    nothing predicts a text's first token.
    """
    labels = record.get("shift_labels", record.get("labels"))
    if not isinstance(labels, Tensor) or labels.is_floating_point():
        return True
    first = 1 if labels.numel() > 1 else 0
    return any(label != IGNORED_LABEL for label in labels.flatten().tolist()[first:])
