"""Tasks with one answer for each record: a class, a number, an option or a span."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..clipping.records import IGNORED_LABEL, Schema, length_of
from ..clipping.tape import Tape
from ..core.draws import Record
from . import inputs
from .objectives import Objective, logits_of, without_labels

_SPAN = ("start_positions", "end_positions")


class Classification(Objective):
    """The loss that the model would choose from `config.problem_type`, or failing that from the record's labels."""

    pads_own_loss = True

    def __init__(self, model: nn.Module, given: inputs.Inputs) -> None:
        config = inputs.config_of(model)
        self.inputs, self.problem, self.count = given, config.problem_type, config.num_labels
        self.problem = self.problem or ("regression" if self.count == 1 else None)
        self.is_classification = self.problem != "regression"
        self._has_one_class = self.problem in (None, "single_label_classification")
        required = frozenset({"labels", *given.make(5, torch.Generator())})
        self.schema = Schema(required, given.optional, "whole", classes=self.count if self._has_one_class else None)

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        given, labels = without_labels(tape.batch.inputs)
        logits = logits_of(model(**given)).float()
        if self.problem == "regression":
            return (logits - labels.view_as(logits)).square().mean(1)
        if self._is_multi_label(labels):
            return functional.binary_cross_entropy_with_logits(logits, labels.float(), reduction="none").mean(1)
        return functional.cross_entropy(logits, labels.view(-1).long(), reduction="none")

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        if self._has_one_class:
            return {**record, "labels": torch.randint(self.count, (1,), generator=generator)}
        return {**record, "labels": torch.rand(1, self.count, generator=generator)}

    def settle_configuration(self, model: nn.Module, example: Callable[[], Record]) -> None:
        """`pipeline` reads `problem_type` to turn logits into scores. It follows the labels' type, and no value."""
        problem = self.problem
        if problem is None and isinstance(labels := example().get("labels"), Tensor):
            problem = f"{'multi' if labels.is_floating_point() else 'single'}_label_classification"
        inputs.config_of(model).problem_type = problem

    def hits(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self._is_multi_label(labels):
            return ((logits > 0) == (labels > 0.5)).float().mean()
        return super().hits(logits, labels)

    def _is_multi_label(self, labels: Tensor) -> bool:
        return self.problem == "multi_label_classification" or (self.problem is None and labels.is_floating_point())


class MultipleChoice(Objective):
    """A record has several options, each a row of tokens, and the loss is the cross-entropy over them."""

    is_classification = True

    def __init__(self, model: nn.Module) -> None:
        self.inputs = inputs.tokens(model, choices=True)
        self.schema = Schema(frozenset({"input_ids", "labels"}), self.inputs.optional, "whole")

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        given, labels = without_labels(tape.batch.inputs)
        return functional.cross_entropy(logits_of(model(**given)).float(), labels.view(-1).long(), reduction="none")

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        return {**record, "labels": torch.randint(record["input_ids"].shape[1], (1,), generator=generator)}


class QuestionAnswering(Objective):
    """The softmax runs over the record's own positions: the batch's padding must not be among them."""

    def __init__(self, model: nn.Module) -> None:
        self.inputs = inputs.tokens(model)
        self.schema = Schema(frozenset({"input_ids", *_SPAN}), self.inputs.optional, "whole")

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        given = dict(tape.batch.inputs)
        answers = [given.pop(key).view(-1).clamp(min=0) for key in _SPAN]
        outputs, ids = model(**given), given["input_ids"]
        lengths = torch.tensor([shapes["input_ids"][-1] for shapes in tape.batch.shapes])
        lengths = lengths.to(ids.device, non_blocking=ids.is_cuda)
        is_padding = torch.arange(ids.shape[1], device=ids.device) >= lengths[:, None]
        both = outputs[:2] if isinstance(outputs, tuple) else (outputs["start_logits"], outputs["end_logits"])
        start, end = (
            functional.cross_entropy(
                logits.float().masked_fill(is_padding, -math.inf),
                answer.masked_fill(answer >= lengths, IGNORED_LABEL),  # the answer was cut off
                reduction="none",
            )
            for logits, answer in zip(both, answers, strict=True)
        )
        return (start + end) / 2

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        return {**record, **{key: torch.randint(length_of(record), (1,), generator=generator) for key in _SPAN}}
