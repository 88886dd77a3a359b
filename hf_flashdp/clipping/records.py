"""One record as the model will see it: collated alone, and without any padding."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..core.draws import Record

IGNORED_LABEL = -100
Axis = Literal["source", "target"]

_SOURCE = ("input_ids", "attention_mask", "token_type_ids", "position_ids", "shift_labels", "completion_mask")
_TARGET = ("decoder_input_ids", "decoder_attention_mask")


@dataclass(frozen=True)
class Schema:
    """The records that a task's batched loss has been checked for. It comes from the model, not from the data."""

    required: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()
    labels: Literal["source", "target", "whole", "unknown"] = "unknown"  # what 'labels' runs along
    own: frozenset[str] = frozenset()  # fields that only the user's loss sees, a record at a time
    classes: int | None = None  # whole-number labels are below this

    def axis(self, record: Record, key: str) -> Axis | None:
        """The tokens that the field's last axis runs along, if any."""
        if key in _SOURCE or key in _TARGET:
            return "source" if key in _SOURCE else "target"
        value = record[key]
        if key != "labels" or self.labels == "whole" or not isinstance(value, Tensor) or value.is_floating_point():
            return None
        if self.labels == "unknown":
            return "source" if value.shape == getattr(record.get("input_ids"), "shape", None) else None
        return self.labels

    def accepts(self, record: Record) -> bool:
        """Whether the record's fields, and their shapes, are of the checked kind."""
        if not self.required or not self.required <= record.keys() <= self.required | self.optional | self.own:
            return False
        shapes: dict[Axis, torch.Size] = {}
        for key, value in record.items():
            if not (isinstance(value, Tensor) and value.ndim and len(value) == 1 and value.numel()):
                return False
            axis = None if key in self.own else self.axis(record, key)
            if axis and (value.ndim < 2 or shapes.setdefault(axis, value.shape) != value.shape):
                return False
        return True

    def without_padding(self, record: Record) -> Record:
        """The record with its padding cut off, since how much there is may have depended on other records."""
        return self._without_target_padding(self._without_source_padding(record))

    def refuse_unknown_labels(self, record: Record) -> None:
        """Refuse a whole-number label that is neither a class nor ignored, in one record or a whole micro-batch."""
        labels = record.get("shift_labels", record.get("labels"))
        if not (self.classes and isinstance(labels, Tensor)) or labels.is_floating_point():
            return
        if ((labels >= self.classes) | ((labels < 0) & (labels != IGNORED_LABEL))).any():
            raise ValueError(
                f"A record has a label outside the range of the model's vocabulary or classes, 0 to "
                f"{self.classes - 1}. Use {IGNORED_LABEL} for no label; for added tokens, call "
                "model.resize_token_embeddings; for more classes, set num_labels."
            )

    def _without_source_padding(self, record: Record) -> Record:
        """Cut off the input's leading and trailing masked positions, unless an unknown field may run along it.

        A position under a zero mask has no label: how much padding there is may have depended on other records.
        """
        mask = record.get("attention_mask")
        ids = record.get("input_ids")
        if not (isinstance(mask, Tensor) and isinstance(ids, Tensor) and mask.shape == ids.shape == (1, mask.numel())):
            return record
        if is_all_set(mask):
            return record
        length = mask.shape[1]
        along = []
        is_by_token = self.axis(record, "labels") == "source" if "labels" in record else False
        if is_by_token and record["labels"].shape == mask.shape:
            record = {**record, "labels": record["labels"].masked_fill(mask == 0, IGNORED_LABEL)}
        for key, value in record.items():
            axis = self.axis(record, key)
            shape = getattr(value, "shape", ())
            if axis == "target" or (key == "labels" and self.labels == "whole"):
                continue
            if (axis or key in self.own) and shape[:2] == mask.shape:
                along.append(key)
            elif length in shape[1:]:
                return record  # it may run along the tokens too
        real = mask[0].nonzero()[:, 0].tolist() or [0]
        # An answer's span may count from the padding's start, so such a record keeps its leading padding.
        start = 0 if any(str(key).endswith("_positions") for key in record) else real[0]
        stop = real[-1] + 1
        return {key: value[:, start:stop] if key in along else value for key, value in record.items()}

    def _without_target_padding(self, record: Record) -> Record:
        """Cut the decoder's fields after the last label. A position under a zero decoder mask has no label."""
        labels = record.get("labels")
        if not (self.labels == "target" and isinstance(labels, Tensor) and labels.shape == (1, labels.numel())):
            return record
        along = [key for key in record if self.axis(record, key) == "target"]
        if any(getattr(record[key], "shape", None) != labels.shape for key in along):
            return record
        if "decoder_attention_mask" in along:
            labels = labels.masked_fill(record["decoder_attention_mask"] == 0, IGNORED_LABEL)
            record = {**record, "labels": labels}
        stop = max((labels[0] != IGNORED_LABEL).nonzero()[:, 0].tolist(), default=0) + 1
        return {key: value[:, :stop] if key in along else value for key, value in record.items()}


def length_of(record: Record, key: str = "input_ids") -> int:
    """The size of the field's last axis. Zero if it is missing, or is not a tensor with an axis."""
    return record[key].shape[-1] if isinstance(record.get(key), Tensor) and record[key].ndim else 0


def is_all_set(mask: Tensor) -> bool:
    """`mask.all()`, which for one record is several times faster in NumPy."""
    is_plain = mask.is_cpu and not mask.is_floating_point()
    return np.count_nonzero(mask.numpy()) == mask.numel() if is_plain else bool(mask.all())
