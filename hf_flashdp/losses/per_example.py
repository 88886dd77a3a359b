"""The user's `per_example_loss`. The model runs on a batch, but the function only ever sees one record."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from ..clipping.input_layouts import LayoutError
from ..clipping.records import Schema, length_of
from ..clipping.tape import Tape
from ..compat import pytree
from ..core.draws import Record
from .inputs import Inputs
from .objectives import Objective

PerExampleLoss = Callable[[Any, Any], Tensor]
_LENGTHS = ("input_ids", "decoder_input_ids")


class PerExample(Objective):
    """The objective of a `per_example_loss`, given made-up inputs for the check if there are any."""

    function: PerExampleLoss
    why_unbatched = ("its inputs cannot be told from its arguments or configuration", "")

    def __init__(
        self, task: Objective, given: Inputs | None, function: PerExampleLoss, label_names: Sequence[str]
    ) -> None:
        self.inputs, self.function, self.label_names = given, function, label_names
        self.is_classification, self.hits = task.is_classification, task.hits  # type: ignore[method-assign]
        required = frozenset(given.make(5, torch.Generator()) if given else ()).difference(label_names)
        labels = "unknown" if task.schema.labels == "source" else task.schema.labels
        self.schema = Schema(required, given.optional if given else frozenset(), labels, frozenset(label_names))
        self._token_axes: dict[object, dict[int, str]] = {}  # for each output: which of its axes has which length

    def apply(self, model: nn.Module, given: Mapping[str, Tensor]) -> tuple[Tensor, object]:
        """The losses and the model's outputs, for a record or for a batch of public data."""
        outputs = model(**self._unlabelled(given))
        return self.function(outputs, self._labels(given)), outputs

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        return _one(self.apply(model, record)[0])

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        outputs, rows = model(**self._unlabelled(tape.batch.inputs)), tape.rows
        if rows == 1:
            return _one(self.function(outputs, self._labels(tape.batch.inputs)))[None]
        leaves, structure = _with_paths(outputs), pytree.tree_structure(outputs)
        if any(isinstance(leaf, Tensor) and (not leaf.ndim or len(leaf) % rows) for _, leaf in leaves):
            raise LayoutError("one of its outputs does not have a row per record")
        # Whatever else the model returns, such as its cache, holds the whole batch.
        parts = [(path, leaf.chunk(rows) if isinstance(leaf, Tensor) else [None] * rows) for path, leaf in leaves]
        losses, tape.in_users_loss = [], True
        for index in range(rows):
            record = tape.batch.row(index)
            own = pytree.tree_unflatten([self._cut(path, part[index], record) for path, part in parts], structure)
            losses.append(_one(self.function(own, self._labels(record))))
        return torch.stack(losses)

    def forms(self, model: nn.Module, run: Callable[[Record], object]) -> list[Objective]:
        """Two lengths show which axes of the outputs run along the tokens."""
        found = []
        for length in (5, 3):
            record = self._unlabelled(self.made_up(length, torch.Generator()))
            found.append(
                {
                    (path, axis, key)
                    for path, leaf in _with_paths(run(record))
                    for axis, size in enumerate(getattr(leaf, "shape", ()))
                    for key in _LENGTHS
                    if axis and size == length_of(record, key)
                }
            )
        for path, axis, key in found[0] & found[1]:
            self._token_axes.setdefault(path, {})[axis] = key
        return [self]

    def for_check(self) -> Objective:
        """The function has no part in batching, and its labels cannot be made up: any loss of the outputs will do."""
        stand_in = copy.copy(self)
        stand_in.function = _of_every_output
        return stand_in

    def _cut(self, path: object, value: Tensor | None, record: Record) -> Tensor | None:
        for axis, key in self._token_axes.get(path, {}).items():
            value = None if value is None else value.narrow(axis, 0, length_of(record, key))
        return None if value is None else value.clone(memory_format=torch.contiguous_format)

    def _unlabelled(self, given: Mapping[str, Tensor]) -> Record:
        return {key: value for key, value in given.items() if key not in self.label_names}

    def _labels(self, given: Mapping[str, Tensor]) -> object:
        """Several kinds of label go to the function as a tuple."""
        labels = tuple(
            given[name].contiguous() if isinstance(given[name], Tensor) else given[name]
            for name in self.label_names
            if name in given
        )
        return labels[0] if len(labels) == 1 else labels or None


def _with_paths(outputs: object) -> list[tuple[Any, Any]]:
    """Each leaf of a model's outputs, after its path. Older transformers give a `ModelOutput`'s fields no paths."""
    return pytree.tree_leaves_with_path(dict(outputs) if isinstance(outputs, ModelOutput) else outputs)


def _one(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise ValueError(
            "per_example_loss must return one loss per record, with the shape (batch,). Use reduction='none', and "
            "average over each record's own tokens."
        )
    return loss.reshape(())


def _of_every_output(outputs: object, _: object) -> Tensor:
    leaves = (leaf for leaf in pytree.tree_leaves(outputs) if isinstance(leaf, Tensor) and leaf.is_floating_point())
    flat = torch.cat([leaf.flatten().float() for leaf in leaves])
    return (flat * (1 + torch.arange(len(flat), device=flat.device) % 7).cos()).sum() / len(flat) ** 0.5
