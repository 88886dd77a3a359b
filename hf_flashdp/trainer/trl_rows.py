"""TRL's preparation of private rows, such that no row decides anything about another.

TRL reads a dataset's form from its first row, drops the rows that it has no use for, and ignores a mask of padding.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch

from ..clipping.records import IGNORED_LABEL
from ..core.randomness import Secret, forked_generators

if TYPE_CHECKING:
    from datasets import Dataset

_ROW = "hf_flashdp_row"  # a column that holds each row's place, while it is prepared


def prepared(dataset: "Dataset", prepare: Callable[["Dataset"], "Dataset"], unit_column: str | None) -> "Dataset":
    """Apply `prepare` to each group of rows that have one form, and return all the rows in their order.

    A row that `prepare` drops stays, without tokens, so that N counts it.
    """
    import datasets

    if dataset.format["type"] == "custom" or not len(dataset):  # TRL refuses it
        return prepare(dataset)
    dataset = without_padding(dataset).add_column(_ROW, range(len(dataset)))
    forms: dict[object, list[int]] = {}
    for index, row in enumerate(dataset.with_format(None)):
        forms.setdefault(tuple((key, _kind(value)) for key, value in row.items() if value is not None), []).append(
            index
        )
    parts = [prepare(dataset.select(rows).select_columns([key for key, _ in form])) for form, rows in forms.items()]  # type: ignore[attr-defined]
    if not all(_ROW in part.column_names for part in parts):
        raise ValueError(
            "Cannot train privately: the trainer joins or splits rows as it prepares them, and ε is for one row. "
            "Turn that off, or prepare the dataset beforehand: each of its rows is then one record."
        )
    parts = [part for part in parts if len(part)]
    if dropped := sorted(set(range(len(dataset))).difference(*(part[_ROW] for part in parts))):
        parts.append(dataset.select(dropped).select_columns([_ROW, *filter(None, [unit_column])]))
    return datasets.concatenate_datasets(parts).sort(_ROW).remove_columns(_ROW)


def _kind(value: object) -> object:
    """Return what tells a value's form: its type or, for a conversation, the keys that name its speakers."""
    first = value[0] if isinstance(value, list) and value else None
    return tuple(first.get(key) is not None for key in ("role", "from")) if isinstance(first, dict) else type(value)


def without_padding(dataset: Any) -> Any:
    """Remove the padding of rows that were tokenised beforehand. Its length may have depended on the other rows."""
    if not {"input_ids", "attention_mask"} <= set(getattr(dataset, "column_names", None) or ()):
        return dataset
    return (
        dataset if dataset.format["type"] == "custom" else dataset.with_format(None).map(_unpadded, keep_in_memory=True)
    )


def _unpadded(row: Mapping[str, Any]) -> dict[str, Any]:
    mask = row["attention_mask"] or ()
    by_token = {key: value for key, value in row.items() if isinstance(value, list) and len(value) == len(mask)}
    return {
        key: [item for item, is_real in zip(value, mask, strict=True) if is_real] for key, value in by_token.items()
    }


def with_own_randomness(key: bytes, function: Callable[[Any], str], row: Mapping[str, Any]) -> str:
    """Call a `formatting_func` with secret randomness of the row's own.

    On the public seed, one more row would shift the random choices for all that follow it.
    """
    with forked_generators(Secret(key).key(row[_ROW])):
        return function({name: value for name, value in row.items() if name != _ROW})


def collated(collator: Callable[[list[Any]], object], rows: list[Any]) -> object:
    """Collate one row. One that was dropped becomes a record without labels, whose loss is zero."""
    (row,) = rows
    if isinstance(row, Mapping) and all(value is None for value in row.values()):
        return {"input_ids": torch.zeros(1, 2, dtype=torch.long), "labels": torch.full((1, 2), IGNORED_LABEL)}
    return collator(
        [{key: value for key, value in row.items() if value is not None}] if isinstance(row, Mapping) else rows
    )
