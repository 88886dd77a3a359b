"""Which path records take: padded batches for listed code, vectorised for any other, and alone if that fails.

The list decides, and not an experiment. But a new release can change a listed class, so padded batches are compared
once with one record at a time, on made-up records.
"""

import dataclasses
import math
from collections.abc import Set
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from ..clipping.batches import Batching, MicroBatch
from ..clipping.input_layouts import InputLayouts
from ..clipping.patching import BypassError
from ..clipping.rules import RuleError
from ..core.draws import Record
from ..losses.inputs import pad_token_id, text_config
from ..losses.objectives import Objective, OwnLoss
from ..losses.token_tasks import CausalLM
from . import stand_in_loss, subtrees
from .generators import Generators
from .listed import Reason
from .trials import Result, Trials, raise_if_out_of_memory

_LONG, _LONG_FOR_OWN_CODE = 37, 1024  # the user's code is never padded beyond the length that was compared


@dataclass(frozen=True)
class ChosenPath:
    """How records pass through a model: which loss, which of them together, and under which rules."""

    objective: Objective
    batching: Batching
    reason: Reason | None = None  # if they do not go in padded batches
    subtrees: Set[nn.Module] = frozenset()
    layouts: InputLayouts | None = None
    generators: Generators | None = None  # which a vectorised pass must not draw from

    def slowed_by(self, reason: Reason | None) -> "ChosenPath":
        return dataclasses.replace(self, reason=reason)

    @property
    def description(self) -> str:
        if self.generators and self.reason:
            return "together with others of the same shape, vectorised"
        if not self.batching.schema.required:
            return "one at a time, by plain autograd"
        return "in batches" if self.batching.together else "one at a time"


def alone(objective: Objective, batching: Batching, reason: Reason | None) -> ChosenPath:
    schema = dataclasses.replace(objective.schema, required=frozenset())
    return ChosenPath(objective, dataclasses.replace(batching, schema=schema), reason)


def padded(trials: Trials, objective: Objective, batching: Batching) -> ChosenPath:
    """For a listed model. The path has a reason if its batches are not what the records give alone."""
    model = trials.model
    longest = _longest(trials) if trials.has_foreign_code else math.inf
    is_causal = isinstance(objective, CausalLM) and not trials.has_foreign_code and _attends_causally(model)
    path = ChosenPath(objective, dataclasses.replace(batching, needs_mask=not is_causal, longest_padded=longest))
    try:
        forms = objective.forms(model, partial(trials.call, lambda record: model(**record)))
        may_have_own_loss = trials.has_foreign_code and not objective.function
        if may_have_own_loss and stand_in_loss.has_another_term(trials, objective, batching):
            return path.slowed_by(stand_in_loss.ANOTHER_TERM)
        with trials.without_dropout(), trials.with_zeros_made_random():
            records = made_up(model, objective.for_check(), _longest(trials))
            expected = Result.together([_definition(trials, path, record) for record in records])
            for form in forms:
                path = _compared(trials, dataclasses.replace(path, objective=form), records, expected)
                if not path.reason:
                    break
    except Exception as error:  # real records may have what these lack, and will show any fault of the model's own
        raise_if_out_of_memory(error)
        if isinstance(error, RuleError):
            raise
        lacks_token = getattr(text_config(model), "pad_token_id", 0) is None
        remedy = "Setting config.pad_token_id may help" if lacks_token else ""
        return path.slowed_by(Reason(f"made-up batches raise {type(error).__name__}", remedy))
    return path.slowed_by(path.reason or subtrees.too_large(model))


def by_rules(trials: Trials, objective: Objective, batching: Batching, reason: Reason, has_units: bool) -> ChosenPath:
    """One unit a pass, through the rules. Under FSDP2 neither vmap nor plain autograd can run."""
    model, path = trials.model, ChosenPath(objective, dataclasses.replace(batching, together=False), reason)
    if objective.inputs is None:
        return alone(objective, batching, reason)
    record = objective.for_check().made_up(5, torch.Generator())
    forms = objective.forms(model, partial(trials.call, lambda record: model(**record)))
    is_usual = not (reason.needs_own_loss or trials.has_foreign_code)
    if has_units and not reason.needs_own_loss:  # a unit's records have one pass, for which the task's loss is needed
        is_usual = bool(objective.function) or not stand_in_loss.has_another_term(trials, objective, batching)
    expected = _definition(trials, path, record)
    for form in [*forms * (is_usual or bool(objective.function)), *[OwnLoss(objective)] * (not has_units)]:
        clipper = trials.clipper(form.for_check(), can_fall_back=False)
        with clipper.attached():
            if trials.same_losses(trials.run(clipper, batching.stack([[record]])).losses, expected.losses):
                return dataclasses.replace(path, objective=form)
    return alone(objective, batching, stand_in_loss.ANOTHER_TERM)


def _attends_causally(model: nn.Module) -> bool:
    """Then it never sees padding on the right, and needs no mask."""
    flags = [vars(module)["is_causal"] for module in model.modules() if "is_causal" in vars(module)]
    return bool(flags) and all(flags) and getattr(text_config(model), "is_causal", True)


def _longest(trials: Trials) -> int:
    wanted = _LONG_FOR_OWN_CODE if trials.has_foreign_code else _LONG
    limit = getattr(text_config(trials.model), "max_position_embeddings", None) or -1
    return max(7, min(wanted, limit - 2) if limit > 0 else wanted)


def made_up(model: nn.Module, objective: Objective, longest: int = _LONG) -> list[Record]:
    generator = torch.Generator().manual_seed(0)
    records = [objective.made_up(length, generator) for length in (longest, 5, 3)]
    if "input_ids" in records[1]:  # given no mask, some models make one from this token
        records[1]["input_ids"] = records[1]["input_ids"].index_fill(-1, torch.tensor([1]), pad_token_id(model))
    return records


def _definition(trials: Trials, path: ChosenPath, record: Record) -> Result:
    """A record's own loss and gradient. A split model can give only the loss."""
    objective = path.objective.for_check()
    if not path.batching.can_fall_back:
        loss = trials.call(partial(objective.record_loss, trials.model), record)
        return Result(loss[None], torch.empty(0, 1), torch.empty(0))
    clipper = trials.clipper(objective)
    with clipper.attached():
        return trials.run(clipper, MicroBatch.unbatched([record]))


def _compared(trials: Trials, path: ChosenPath, records: list[Record], expected: Result) -> ChosenPath:
    """A module whose rule fails gets a wider one, for as long as that is worth it."""
    can_fall_back = path.batching.can_fall_back
    path = dataclasses.replace(path, layouts=InputLayouts())
    clipper = trials.clipper(path.objective.for_check(), can_fall_back, path.subtrees, path.layouts)
    reason = Reason("a made-up record's gradient in a batch is not its own")
    try:
        with clipper.attached():
            found = trials.run(clipper, path.batching.stack([[record] for record in records]))
            if trials.has_drawn and trials.has_foreign_code:
                return path.slowed_by(Reason("it makes a random choice that records may share"))
            if not can_fall_back:  # then each record through the rules is the nearest to the definition
                apart = Result.together([trials.run(clipper, path.batching.stack([[one]])) for one in records])
                expected = apart._replace(losses=expected.losses)
            return path.slowed_by(None if trials.agrees(found, expected, trials.has_foreign_code) else reason)
    except Exception as error:
        raise_if_out_of_memory(error)
        parameter = error.name if isinstance(error, BypassError) else None
        if isinstance(error, RuleError) or not (parameter or clipper.failed_in):
            raise
    wider = subtrees.widened(trials.model, path.subtrees, clipper.failed_in, parameter)
    if not can_fall_back or wider == path.subtrees:
        return path.slowed_by(reason)
    return _compared(trials, dataclasses.replace(path, subtrees=wider), records, expected)
