"""A record's loss is what the model returns for that record alone. Batching it is an optimisation.

Hugging Face's losses divide by counts over the whole batch, so in a batch each task computes its own, by row.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Self

import torch
from torch import Tensor, nn

from ..clipping.host_copies import on_host
from ..clipping.records import IGNORED_LABEL, Schema
from ..clipping.tape import Tape
from ..compat import is_under_vmap
from ..core.draws import Record
from .inputs import Inputs, guessed, is_encoder_decoder

Count = int | Tensor | None  # of a record's labels. Under vmap it is a tensor


class Objective:
    """The model's own loss, one record at a time. A subclass adds a batched form, and inputs to check it on."""

    inputs: Inputs | None = None
    why_unbatched = ("there is no batched form of its loss", "")  # and what would allow batches
    is_classification = False
    pads_own_loss = False  # whether the model's own loss for a record stays the same behind a mask of padding
    most_tokens = math.inf  # in a micro-batch
    function: Callable[..., Tensor] | None = None  # the loss, if it is not the model's own

    def __init__(self, model: nn.Module) -> None:
        self.schema = Schema(labels="target" if is_encoder_decoder(model) else "unknown")
        if guessed(model):
            self.why_unbatched = (self.why_unbatched[0], "Passing per_example_loss= may allow batches")

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        if not self.has_labels(record):
            return torch.zeros((), device=record["labels"].device)
        outputs = model(**record)
        loss = outputs[0] if type(outputs) is tuple else outputs if getattr(outputs, "ndim", 1) == 0 else None
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else loss
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise no_loss_error(record)
        return loss.reshape(())

    def has_labels(self, record: Record) -> bool:
        """Without any, the loss is zero. The model would make it 0 / 0."""
        return is_under_vmap() or bool(self.label_count(record) != 0)  # those without any are never vectorised

    def label_count(self, record: Record) -> Count:
        if not isinstance(labels := record.get("labels"), Tensor):
            return None
        count = (on_host(labels) != IGNORED_LABEL).sum()
        return count if is_under_vmap() else int(count)

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        """One loss per row of `tape.batch`."""
        raise NotImplementedError("only a task has a batched loss")

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        """Made-up inputs, with made-up labels."""
        return record

    def made_up(self, length: int, generator: torch.Generator) -> Record:
        assert self.inputs is not None
        return self.labelled(self.inputs.make(length, generator), generator)

    def forms(self, model: nn.Module, run: Callable[[Record], object]) -> list["Objective"]:
        """Ways to compute the batched loss, fastest first. `run` calls the model on made-up inputs."""
        return [self]

    def for_check(self) -> "Objective":
        return self

    def settle_configuration(self, model: nn.Module, example: Callable[[], Record]) -> None:
        """Set what the model's first pass would set in its configuration. Our passes are undone."""

    def wrapped(self, wrap: Callable[[Callable[..., Tensor]], Callable[..., Tensor]]) -> Self:
        """This objective, with `wrap` applied to a loss that is not the model's own."""
        changed = copy.copy(self)
        changed.function = self.function and wrap(self.function)
        return changed

    def hits(self, logits: Tensor, labels: Tensor) -> Tensor:
        """For a classification: the share of one record's labels that the model gets right."""
        labelled = labels.flatten() != IGNORED_LABEL
        return (logits.argmax(-1).flatten() == labels.flatten())[labelled].float().mean()

    def with_schema(self, **changes: object) -> Self:
        changed = copy.copy(self)
        changed.schema = dataclasses.replace(self.schema, **changes)  # type: ignore[arg-type]
        return changed


class Unbatched(Objective):
    """A loss that is the user's own code, such as `compute_loss`. It gets the record's own count of labels."""

    function: Callable[[nn.Module, Record, Count], Tensor]

    def __init__(
        self, task: Objective, function: Callable[[nn.Module, Record, Count], Tensor], why: tuple[str, str]
    ) -> None:
        self.task, self.function, self.why_unbatched = task, function, why
        self.schema = Schema(labels=task.schema.labels)
        self.is_classification, self.hits = task.is_classification, task.hits  # type: ignore[method-assign]

    def for_check(self) -> Objective:
        return self.task

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        if not self.task.has_labels(record):
            return self.task.record_loss(model, record)
        if not isinstance(loss := self.function(model, record, self.task.label_count(record)), Tensor):
            raise ValueError(f"compute_loss returned a {type(loss).__name__}. Return the loss alone, as a tensor.")
        return loss.mean()


class OwnLoss(Objective):
    """The model's own loss in place of its task's, through the kernels. A micro-batch must hold one record."""

    def __init__(self, task: Objective) -> None:
        self.task, self.inputs, self.schema = task, task.inputs, task.schema

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        return self.task.record_loss(model, record)

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        assert tape.rows == 1
        if not self.task.has_labels(record := dict(tape.batch.inputs)):
            return self.task.row_losses(model, tape)  # zero, by a pass that the other processes may be waiting for
        return self.record_loss(model, record)[None]

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        return self.task.labelled(record, generator)


def no_loss_error(record: Mapping[str, object]) -> ValueError:
    if "labels" in record:
        return ValueError(
            "The model returned no loss for a record. Return a scalar, a dict with 'loss' or a tuple that begins with "
            "it, or pass per_example_loss=, a function (outputs, labels) -> Tensor[batch]."
        )
    return ValueError(
        f"The model returned no loss: the training records have no 'labels', only {sorted(record)}. Add that column, "
        "or use a collator that does, such as DataCollatorForLanguageModeling(tokenizer, mlm=False)."
    )


def logits_of(outputs: object) -> Tensor:
    return outputs["logits"] if isinstance(outputs, Mapping) else outputs[0] if isinstance(outputs, tuple) else outputs  # type: ignore[return-value]


def without_labels(inputs: Mapping[str, Tensor]) -> tuple[Record, Tensor]:
    if "labels" not in inputs:
        raise no_loss_error(inputs)
    return {key: value for key, value in inputs.items() if key != "labels"}, inputs["labels"]
