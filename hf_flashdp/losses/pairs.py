"""Preference pairs, as TRL trains on them. The model's pass is shared, and TRL's loss sees one pair at a time.

Some of its kinds sort or average over the batch. So the loss is called for each pair, and when it calls the model, it
gets that pair's part of one pass over the whole micro-batch.
"""

import contextlib
import copy
import types
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..clipping.input_layouts import LayoutError
from ..clipping.patching import replaced_forward
from ..clipping.records import IGNORED_LABEL, Schema
from ..clipping.tape import Tape
from ..core.draws import Record
from .inputs import without_adapters
from .objectives import Count, Unbatched

_MOST_LOGITS = 2**28  # in a micro-batch, unless one pair has more
_BY_TOKEN = ("input_ids", "attention_mask", "completion_mask")
_OPTIONAL = frozenset({"completion_mask", "margin", "ref_chosen_logps", "ref_rejected_logps"})


class _PairSchema(Schema):
    """A pair's two texts become one row with two options, as in multiple choice."""

    def without_padding(self, record: Record) -> Record:
        is_pair = getattr(record.get("input_ids"), "shape", ())[:-1] == (2,)
        return {key: value[None] if is_pair and key in _BY_TOKEN else value for key, value in record.items()}


class Pairs(Unbatched):
    """`references` are the other models that the loss calls, if they are listed too."""

    def __init__(self, unbatched: Unbatched, model: nn.Module, references: Sequence[nn.Module]) -> None:
        super().__init__(unbatched.task, unbatched.function, unbatched.why_unbatched)
        self.inputs, self._references = self.task.inputs, references
        self.schema = _PairSchema(frozenset({"input_ids", "attention_mask"}), _OPTIONAL, "whole")
        self._each_pair, self._pair_loss = _each_pair, self.function
        head = without_adapters(model).get_output_embeddings()  # type: ignore[operator]
        self._trains_head = head is not None and any(weight.requires_grad for weight in head.parameters())
        if self._trains_head and self.task.schema.classes:
            self.most_tokens = _MOST_LOGITS / 2 / self.task.schema.classes

    def record_loss(self, model: nn.Module, record: Record) -> Tensor:
        return super().record_loss(model, _as_trl_has_it(record))

    def wrapped(self, wrap: Callable[[Callable[..., Tensor]], Callable[..., Tensor]]) -> Self:
        changed = super().wrapped(wrap)
        changed._each_pair = wrap(_each_pair)
        return changed

    def row_losses(self, model: nn.Module, tape: Tape) -> Tensor:
        shared = _SharedPasses(tape)
        with contextlib.ExitStack() as undo:
            for each in (model, *self._references):
                forward = partial(_with_own_head, each.forward) if each is model and self._trains_head else each.forward
                undo.enter_context(replaced_forward(each, partial(shared.part, forward)))
            return self._each_pair(partial(self._pair_loss, model), shared)


class _SharedPasses:
    """The first pair's calls of the models are made for all. Every later pair must make the same calls."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.pair, self.call = tape, 0, 0
        self._passes: list[tuple[Record, Any]] = []  # what each was given, and what it gave
        self._given = {key: value.flatten(0, 1) for key, value in tape.batch.inputs.items() if key in _BY_TOKEN}
        if (mask := self._given.get("completion_mask")) is not None:
            self._given["labels"] = self._given["input_ids"].masked_fill(mask == 0, IGNORED_LABEL)

    def part(self, forward: Callable[..., Any], **options: Any) -> Any:
        if not self.pair:
            given = {
                key: self._given.get(key) if isinstance(value, Tensor) else value for key, value in options.items()
            }
            self._passes.append((given, forward(**given)))
        given, outputs = self._passes[self.call]
        self.call += 1
        rows, padding = (
            slice(2 * self.pair, 2 * self.pair + 2),
            given["input_ids"].shape[1] - options["input_ids"].shape[1],
        )

        def own(value: Any, is_by_token: bool = True) -> Any:
            if not (isinstance(value, Tensor) and value.ndim):
                return None if isinstance(value, Tensor) else value
            return value[rows, : value.shape[1] - padding * is_by_token]

        if not all(_is_same(own(given.get(key)), value) for key, value in options.items()):
            raise LayoutError("TRL's loss calls the model with other inputs than the pair's")
        part = copy.copy(outputs)
        for key, value in vars(outputs).items():
            setattr(part, key, own(value, "labels" in self._given))  # a reward is for a whole text
        return part


def _each_pair(loss: Callable[[Record, Count], Tensor], shared: _SharedPasses) -> Tensor:
    losses = []
    for pair in range(shared.tape.rows):
        shared.pair, shared.call = pair, 0
        losses.append(loss(_as_trl_has_it(shared.tape.batch.row(pair)), None).mean())
    return torch.stack(losses)


def _as_trl_has_it(record: Record) -> Record:
    return {key: value[0] if key in _BY_TOKEN and value.ndim == 3 else value for key, value in record.items()}


def _is_same(one: object, other: object) -> bool:
    return isinstance(one, Tensor) and one.equal(other) if isinstance(other, Tensor) else one == other


def _with_own_head(forward: Callable[..., Any], fused_lm_head: bool = False, **given: Any) -> Any:
    """TRL's fused head takes the weight itself, so no rule would see it. What only its metrics read is left zero."""
    if not fused_lm_head:
        return forward(**given)
    labels = given.pop("labels")[:, 1:]
    logits = forward(**given).logits[:, :-1].float()
    log_probs = -functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none").view_as(labels)
    zeros = torch.zeros_like(log_probs)
    return types.SimpleNamespace(log_probs=log_probs, entropy=zeros, mean_logits=zeros, is_top1=zeros.bool())
