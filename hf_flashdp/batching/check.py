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

_LONG = 37  # tokens in the longest made-up record
_LONG_FOR_OWN_CODE = 1024  # the user's code is never padded beyond the length that was compared


@dataclass(frozen=True)
class ChosenPath:
    """How records pass through a model: which loss, which of them together, and under which rules."""

    objective: Objective
    batching: Batching
    reason: Reason | None = None  # if they do not go in padded batches
    subtrees: Set[nn.Module] = frozenset()  # the modules that get the generic rule as a whole
    layouts: InputLayouts | None = None
    generators: Generators | None = None  # set only on a vectorised path, whose passes must not draw from them

    def slowed_by(self, reason: Reason | None) -> "ChosenPath":
        return dataclasses.replace(self, reason=reason)

    @property
    def description(self) -> str:
        """The path in words, to complete "records will pass through this model ..."."""
        if self.generators and self.reason:
            return "together with others of the same shape, vectorised"
        if not self.batching.schema.required:
            return "one at a time, by plain autograd"
        return "in batches" if self.batching.together else "one at a time"


def alone(objective: Objective, batching: Batching, reason: Reason | None) -> ChosenPath:
    """The path of one record a pass, by plain autograd. A schema that requires no field lets no record be batched."""
    schema = dataclasses.replace(objective.schema, required=frozenset())
    return ChosenPath(objective, dataclasses.replace(batching, schema=schema), reason)


def padded(trials: Trials, objective: Objective, batching: Batching) -> ChosenPath:
    """The path of padded batches, for a listed model, compared on made-up records with one record at a time.

    If the result has a `reason`, padded batches must not be used, and the caller tries a slower path.
    """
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
    """The path of one unit a pass through the clipping rules, since under FSDP2 neither vmap nor plain autograd runs.

    It takes the first form of the loss that gives a made-up record the model's own loss. If none does, it returns the
    path `alone`, which the caller refuses for a split model.
    """
    model = trials.model
    path = ChosenPath(objective, dataclasses.replace(batching, together=False), reason)
    if objective.inputs is None:
        return alone(objective, batching, reason)
    record = objective.for_check().made_up(5, torch.Generator())
    forms = objective.forms(model, partial(trials.call, lambda record: model(**record)))
    may_use_task_loss = not (reason.needs_own_loss or trials.has_foreign_code)
    if has_units and not reason.needs_own_loss:  # a unit's records have one pass, for which the task's loss is needed
        may_use_task_loss = bool(objective.function) or not stand_in_loss.has_another_term(trials, objective, batching)
    expected = _definition(trials, path, record)
    candidates = list(forms) if may_use_task_loss or objective.function else []
    if not has_units:
        candidates.append(OwnLoss(objective))
    for form in candidates:
        clipper = trials.clipper(form.for_check(), can_fall_back=False)
        with clipper.attached():
            if trials.same_losses(trials.run(clipper, batching.stack([[record]])).losses, expected.losses):
                return dataclasses.replace(path, objective=form)
    return alone(objective, batching, stand_in_loss.ANOTHER_TERM)


def _attends_causally(model: nn.Module) -> bool:
    """Whether all the model's attention is causal. Then it never sees padding on the right, and needs no mask."""
    flags = [vars(module)["is_causal"] for module in model.modules() if "is_causal" in vars(module)]
    return bool(flags) and all(flags) and getattr(text_config(model), "is_causal", True)


def _longest(trials: Trials) -> int:
    """The length of the longest made-up record, within the model's positions, but at least 7."""
    wanted = _LONG_FOR_OWN_CODE if trials.has_foreign_code else _LONG
    limit = getattr(text_config(trials.model), "max_position_embeddings", None) or -1
    return max(7, min(wanted, limit - 2) if limit > 0 else wanted)


def made_up(model: nn.Module, objective: Objective, longest: int = _LONG) -> list[Record]:
    """Three made-up records of different lengths, always the same. Of text, one has the pad token inside it."""
    generator = torch.Generator().manual_seed(0)
    records = [objective.made_up(length, generator) for length in (longest, 5, 3)]
    if "input_ids" in records[1]:  # given no mask, some models make one from this token
        records[1]["input_ids"] = records[1]["input_ids"].index_fill(-1, torch.tensor([1]), pad_token_id(model))
    return records


def _definition(trials: Trials, path: ChosenPath, record: Record) -> Result:
    """What a record gives alone, by plain autograd: its loss and gradient. A split model can give only the loss."""
    objective = path.objective.for_check()
    if not path.batching.can_fall_back:
        loss = trials.call(partial(objective.record_loss, trials.model), record)
        return Result(loss[None], torch.empty(0, 1), torch.empty(0))
    clipper = trials.clipper(objective)
    with clipper.attached():
        return trials.run(clipper, MicroBatch.unbatched([record]))


def _compared(trials: Trials, path: ChosenPath, records: list[Record], expected: Result) -> ChosenPath:
    """`path`, with a reason if one padded batch of `records` does not give what is `expected` of them alone.

    If a module's rule fails, or a parameter bypasses clipping, the comparison is repeated with the generic rule on a
    larger subtree, for as long as `subtrees.widened` finds one.
    """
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
