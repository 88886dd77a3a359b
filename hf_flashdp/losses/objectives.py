"""Each record's own loss. Hugging Face's losses divide by counts over the whole batch, so none is used as it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from ..clipping.batches import IGNORED_LABEL, Record, length_of
from ..clipping.patching import replaced_forward
from ..clipping.tape import Tape
from .head import FusedHead

PerExampleLoss = Callable[[Any, Any], Tensor]


class Objective(ABC):
    @abstractmethod
    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        """One loss per row of `tape.batch`."""

    @abstractmethod
    def made_up(self, ids: Tensor, generator: torch.Generator) -> Record:
        """A record like the real ones that holds no real data, around the tokens `ids` [1, T]."""


class CausalLM(Objective):
    """The mean cross-entropy over the record's own labelled tokens; zero if it has none."""

    def __init__(self, head: FusedHead | None = None) -> None:
        self.head = head

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        inputs, labels = split_labels(tape.batch.inputs)
        if self.head is None:
            return mean_cross_entropy(logits_of(model(**inputs)), labels)
        head, losses = self.head, []

        def fused(hidden: Tensor) -> Tensor:
            losses.append(head.row_losses(tape, hidden, labels))
            return hidden.new_empty(len(hidden), 0, head.module.out_features)

        with replaced_forward(head.module, fused):
            model(**inputs)
        (loss,) = losses
        losses.clear()  # the graph refers to `fused`: in a cycle, it would outlive the micro-batch
        return loss

    def made_up(self, ids: Tensor, generator: torch.Generator) -> Record:
        return {"input_ids": ids, "labels": ids}


class OwnLoss(CausalLM):
    """A language model's own loss, when that is not the plain cross-entropy. It is only right one row at a time."""

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        assert tape.rows == 1
        return model(**tape.batch.inputs).loss[None]


class SequenceClassification(Objective):
    """The loss that the model would choose from `config.problem_type`, or failing that from the labels."""

    def __init__(self, config: Any) -> None:
        self.config = config

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        inputs = dict(tape.batch.inputs)
        labels = _pop_labels(inputs)
        logits = logits_of(model(**inputs)).float()
        if self.config.problem_type == "regression" or (self.config.problem_type is None and logits.shape[1] == 1):
            return (logits - labels.view_as(logits)).square().mean(1)
        if self.config.problem_type == "multi_label_classification" or (
            self.config.problem_type is None and labels.is_floating_point()
        ):
            return functional.binary_cross_entropy_with_logits(logits, labels.float(), reduction="none").mean(1)
        return functional.cross_entropy(logits, labels.view(-1), reduction="none")

    def made_up(self, ids: Tensor, generator: torch.Generator) -> Record:
        count = self.config.num_labels
        if count > 1 and self.config.problem_type in (None, "single_label_classification"):
            return {"input_ids": ids, "labels": torch.randint(count, (1,), generator=generator)}
        return {"input_ids": ids, "labels": torch.rand(1, count, generator=generator)}


class Custom(Objective):
    """The user's `per_example_loss`."""

    def __init__(self, function: PerExampleLoss, label_names: Sequence[str], example: Callable[[], Record]) -> None:
        self.function, self.label_names, self._example = function, label_names, example

    def apply(self, model: nn.Module, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Any]:
        """The losses and the model's outputs. Several kinds of label go to the function as a tuple."""
        labels = tuple(inputs[name] for name in self.label_names if name in inputs)
        outputs = model(**{key: value for key, value in inputs.items() if key not in self.label_names})
        return self.function(outputs, labels[0] if len(labels) == 1 else labels or None), outputs

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        losses, _ = self.apply(model, tape.batch.inputs)
        if not isinstance(losses, Tensor) or losses.shape != (tape.rows,):
            found = tuple(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
            raise ValueError(
                f"per_example_loss must return one loss per record, with the shape ({tape.rows},), and returned "
                f"{found}. Use reduction='none', and average over each record's own tokens."
            )
        return losses

    def made_up(self, ids: Tensor, generator: torch.Generator) -> Record:
        # Only a real record shows which fields there are. Its shapes and types are used, never its values.
        example, record = self._example(), {}
        for key, value in example.items():
            per_token = value.shape == (1, length_of(example)) and not value.is_floating_point()
            shape = ids.shape if per_token else value.shape
            if key == "input_ids" and per_token:
                record[key] = ids
            elif value.is_floating_point():
                record[key] = torch.rand(shape, generator=generator).to(value.dtype)
            elif key.endswith("input_ids"):
                record[key] = ids.flatten()[torch.randint(ids.numel(), shape, generator=generator)]
            else:
                record[key] = torch.full(shape, "mask" in key, dtype=value.dtype)
        return record


def built_in_objective(model: nn.Module) -> Objective:
    base = without_adapters(model)
    names = [cls.__name__ for cls in type(base).__mro__]
    if any(name.endswith("ForCausalLM") or name in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values() for name in names):
        return CausalLM()
    if any(name.endswith("ForSequenceClassification") for name in names):
        return SequenceClassification(base.config)
    raise ValueError(
        f"Cannot train privately: {type(base).__name__} has no built-in per-record loss, and a loss averaged over "
        "the batch couples records. Pass per_example_loss=, a function (outputs, labels) -> Tensor[batch]."
    )


def without_adapters(model: nn.Module) -> Any:
    """The transformers model inside a peft wrapper."""
    return getattr(model, "get_base_model", lambda: model)()


def split_labels(inputs: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
    """The model's inputs, and the label that each position predicts."""
    inputs = dict(inputs)
    if "shift_labels" in inputs:
        inputs.pop("labels", None)
        return inputs, inputs.pop("shift_labels")
    return inputs, functional.pad(_pop_labels(inputs)[:, 1:], (0, 1), value=IGNORED_LABEL)


def mean_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    losses = functional.cross_entropy(logits.flatten(0, 1).float(), labels.flatten().long(), reduction="none")
    return losses.view(labels.shape).sum(1) / (labels != IGNORED_LABEL).sum(1).clamp(min=1)


def logits_of(outputs: Any) -> Tensor:
    return outputs[0] if isinstance(outputs, tuple) else outputs["logits"]


def _pop_labels(inputs: dict[str, Tensor]) -> Tensor:
    if "labels" not in inputs:
        raise ValueError(
            f"The training records have no 'labels', only {sorted(inputs)}. Add that column, or use a collator that "
            "does, such as DataCollatorForLanguageModeling(tokenizer, mlm=False)."
        )
    return inputs.pop("labels")
