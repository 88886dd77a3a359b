"""Tasks with a label for each token. A record's loss is the mean cross-entropy over its own labelled tokens."""

import copy
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..clipping.host_copies import on_host
from ..clipping.patching import replaced_forward
from ..clipping.records import IGNORED_LABEL, Schema, length_of
from ..clipping.tape import Tape
from ..core.draws import Record
from . import inputs
from .head import FusedHead
from .head_probe import fused_head
from .objectives import Count, Objective, logits_of, without_labels

_LABELLED = frozenset({"input_ids", "labels"})


class TokenLabels(Objective):
    """Masked language modelling, and what the other tasks here share."""

    head: FusedHead | None = None
    pads_own_loss = True

    def __init__(self, model: nn.Module) -> None:
        self.inputs = inputs.tokens(model)
        head = getattr(inputs.without_adapters(model), "get_output_embeddings", lambda: None)()
        weight = getattr(head, "weight", None)  # peft can tie a head to a weight of other sizes than it states
        classes = getattr(head, "out_features", None)
        if classes and isinstance(weight, Tensor) and weight.is_floating_point() and weight.shape[1:] != (1,):
            classes = len(weight)  # unless it is packed, as 4 bits are
        self.schema = Schema(_LABELLED, self.inputs.optional, "source", classes=classes)

    def split(self, batch: Mapping[str, Tensor]) -> tuple[Record, Tensor]:
        """The model's inputs, and the label that each position predicts."""
        return without_labels(batch)

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        given, labels = self.split(tape.batch.inputs)
        if self.head is None:
            return mean_cross_entropy(logits_of(model(**given)), labels)
        head, losses, most = self.head, [], tape.batch.most_labelled
        if most is not None and 4 * most * tape.units > 3 * labels.numel():
            most = None  # too few positions to skip to be worth the launches that gather the others

        def fused(hidden: Tensor) -> Tensor:
            losses.append(head.row_losses(tape, hidden, labels, most))
            return hidden.new_empty(len(hidden), 0, head.module.out_features)

        with replaced_forward(head.module, fused):
            model(**given)
        (loss,) = losses
        losses.clear()  # the graph refers to `fused`: in a cycle, it would outlive the micro-batch
        return loss

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        ids = record["input_ids"]
        labels = ids % (self.schema.classes or ids.max() + 1)
        labels[:, : int(torch.randint(3, (), generator=generator))] = IGNORED_LABEL  # records differ in their counts
        return {**record, "labels": labels}

    def forms(self, model: nn.Module, run: Callable[[Record], object]) -> list[Objective]:
        given, labels = self.split(self.made_up(5, torch.Generator()))
        head = fused_head(model, lambda: logits_of(run(given)), labels.shape)
        return [self] if head is None else [self.with_head(head), self]

    def with_head(self, head: FusedHead) -> "TokenLabels":
        fused = copy.copy(self)
        fused.head = head
        return fused


class TokenClassification(TokenLabels):
    """Each token has one of `num_labels` classes."""

    is_classification = True

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        self.schema = self.with_schema(classes=inputs.config_of(model).num_labels).schema


class CausalLM(TokenLabels):
    """Each position predicts the next token."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        self.schema = self.with_schema(optional=self.schema.optional | {"shift_labels"}).schema

    @staticmethod
    def split(batch: Mapping[str, Tensor]) -> tuple[Record, Tensor]:
        if "shift_labels" in batch:
            return {key: value for key, value in batch.items() if not key.endswith("labels")}, batch["shift_labels"]
        given, labels = without_labels(batch)
        return given, functional.pad(labels[:, 1:], (0, 1), value=IGNORED_LABEL)

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        if "shift_labels" in record:  # the model reads them only if it is given labels too
            record = {"labels": record["shift_labels"], **record}
        return super().record_loss(model, record)

    def label_count(self, record: Record) -> Count:
        if not length_of(record, "labels"):
            return None
        labels: Record = {key: on_host(record[key]) for key in ("labels", "shift_labels") if key in record}
        return super().label_count({"labels": self.split(labels)[1]})


class Seq2Seq(TokenLabels):
    """The source and the target are padded apart. The decoder is causal, so its padding needs no mask."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        optional = self.schema.optional | {"decoder_input_ids", "decoder_attention_mask"}
        self.schema = self.with_schema(optional=optional, labels="target").schema
        self._model = inputs.without_adapters(model)
        self._no_cache = {"use_cache": False} if "use_cache" in inputs.arguments_of(model) else {}

    def split(self, batch: Mapping[str, Tensor]) -> tuple[Record, Tensor]:
        given, labels = without_labels(batch)
        if "decoder_input_ids" not in given:
            given["decoder_input_ids"] = self.decoder_inputs(labels)
        return {**given, **self._no_cache}, labels

    def decoder_inputs(self, labels: Tensor) -> Tensor:
        if prepare := getattr(self._model, "prepare_decoder_input_ids_from_labels", None):
            return prepare(labels=labels)
        shifted = functional.pad(labels[:, :-1], (1, 0), value=inputs.config_of(self._model).decoder_start_token_id)
        return shifted.masked_fill(shifted == IGNORED_LABEL, inputs.pad_token_id(self._model))

    def labelled(self, record: Record, generator: torch.Generator) -> Record:
        labels = inputs.ordinary_tokens(self._model, (1, inputs.target_length(length_of(record))), generator)
        return {**record, "labels": labels % (self.schema.classes or labels.max() + 1)}


def mean_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    losses = functional.cross_entropy(logits.flatten(0, 1).float(), labels.flatten().long(), reduction="none")
    return losses.view(labels.shape).sum(1) / (labels != IGNORED_LABEL).sum(1).clamp(min=1)
