"""Experiments on made-up records, before training, that choose the fastest path which gives each record's own gradient.

From fastest to slowest: padded batches, batches of equal length, one record at a time through the kernels, and plain
autograd. The last is right for any model.
"""

import contextlib
import dataclasses
import math
import pickle
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ..clipping.batches import Batching, MicroBatch
from ..clipping.clipper import BatchClipper
from ..clipping.input_layouts import InputLayouts
from ..clipping.patching import BypassError
from ..clipping.rules import Rule, RuleError
from ..compat import is_vmapped
from ..core.draws import Record
from ..losses.inputs import pad_token_id, text_config
from ..losses.objectives import Objective, OwnLoss
from ..losses.token_tasks import CausalLM
from . import couplings, own_loss, subtrees
from .coins import Coins
from .couplings import Reason
from .padding import PaddingWatch
from .trials import Result, Trials, raise_if_out_of_memory

_LENGTH = 5  # not a multiple of the 3 rows, so a token axis cannot pass for the batch axis
_LONG, _LONG_FOR_OWN_CODE = 37, 1024
_SHARED_COIN = Reason("it makes a random choice for a whole batch at once", is_a_coin=True)
_ANOTHER_TERM = Reason("its loss has a term that its task's usual one lacks")


@dataclass(frozen=True)
class Path:
    """How records pass through a model: which loss, which of them together, and under which rules."""

    objective: Objective
    batching: Batching
    subtrees: Mapping[nn.Module, Rule] = field(default_factory=dict)
    reason: Reason | None = None  # if it is not the fastest
    layouts: InputLayouts | None = None

    @property
    def description(self) -> str:
        if not self.batching.schema.required:
            return "one at a time, by plain autograd"
        if not self.batching.together:
            return "one at a time"
        return "in batches" if self.batching.pad else "together only with others of the same length"

    def slower(self, reason: Reason, **changes: bool) -> "Path":
        return dataclasses.replace(self, batching=dataclasses.replace(self.batching, **changes), reason=reason)  # type: ignore[arg-type]


def plain_autograd(objective: Objective, batching: Batching, reason: Reason | None) -> Path:
    schema = dataclasses.replace(objective.schema, required=frozenset())
    return Path(objective, dataclasses.replace(batching, schema=schema), reason=reason)


def fastest_path(
    trials: Trials, objective: Objective, batching: Batching, has_units: bool, unvouched: str | None
) -> Path:
    """The model is in the mode that it will train in. With `has_units`, a unit may have several records.

    `unvouched` names foreign code for which the user has not given their word.
    """
    model = trials.model
    slowest = partial(plain_autograd, objective, batching)
    if objective.inputs is None:
        return slowest(Reason(*objective.why_unbatched))
    if reason := couplings.needs_own_loss(model):
        return slowest(reason)
    try:
        forms = objective.forms(model, partial(trials.call, lambda record: model(**record)))
        own = _Experiments(trials, Path(objective, batching)).definition()
        is_in_doubt = trials.has_foreign_code and objective.function is None
        has_another_term = is_in_doubt and own_loss.has_another_term(trials, objective, batching)
    except Exception as error:  # real records may have what these lack, and will show any fault of the model's own
        raise_if_out_of_memory(error)
        why = f"made-up inputs for its task raise {type(error).__name__}, so batches could not be checked"
        return slowest(Reason(why))
    if has_another_term and (batching.can_fall_back or has_units):  # a split model's unit has one pass for its records
        return slowest(_ANOTHER_TERM)

    def alone(form: Objective) -> Path:
        return _with_wider_rules(trials, Path(form, batching), lambda experiments: experiments.single(own))

    for form in [OwnLoss(objective)] if has_another_term else forms:
        if (path := alone(form)).reason is None:
            break
    goes_alone = unvouched and batching.can_fall_back and path.reason is None  # so its own loss costs no batches
    if is_in_doubt and goes_alone and own_loss.is_computed_by_foreign_code(model):
        path = alone(OwnLoss(objective))
    if path.reason is not None:
        return slowest(path.reason)
    reason = couplings.couples_records(model) or subtrees.too_large(model)
    reason = reason or (_ANOTHER_TERM if has_another_term else None)
    if unvouched and not reason:
        remedy = "If it keeps the records of a batch apart, records_are_independent=True allows batches"
        reason = Reason(f"{unvouched} is not the code of a library that hf_flashdp knows", remedy)
    if not batching.can_fall_back and not (reason and reason.is_a_coin) and _Experiments(trials, path).skips_layers():
        reason = _SHARED_COIN
    if reason or not (has_units or batching.size > 1):
        return path.slower(reason, together=False) if reason else path
    if trials.has_foreign_code:
        path = dataclasses.replace(path, batching=dataclasses.replace(batching, longest_padded=_longest(trials)))
    batched = _with_wider_rules(trials, path, _Experiments.batches)
    if batched.reason and (looped := subtrees.looped(batched.subtrees)) != batched.subtrees:
        batched = _with_wider_rules(trials, dataclasses.replace(path, subtrees=looped), _Experiments.batches)
    return batched if batched.batching.together else path.slower(batched.reason or Reason(""), together=False)


def _longest(trials: Trials) -> int:
    """The libraries' dependences on length are known, and read from the modules. Other code may have any threshold."""
    wanted = _LONG_FOR_OWN_CODE if trials.has_foreign_code else _LONG
    limit = getattr(text_config(trials.model), "max_position_embeddings", None) or -1
    return max(_LENGTH + 2, min(wanted, limit - 2) if limit > 0 else wanted)


def _with_wider_rules(trials: Trials, path: Path, experiment: Callable[["_Experiments"], Path]) -> Path:
    """Run `experiment`, giving a wider rule to each module in which it fails, for as long as that is worth it."""
    while True:
        experiments = _Experiments(trials, path)
        try:
            return experiment(experiments)
        except Exception as error:
            raise_if_out_of_memory(error)
            parameter = error.name if isinstance(error, BypassError) else None
            if isinstance(error, RuleError) or (parameter and not path.batching.can_fall_back):
                raise
            failed, kind = experiments.clipper.failed_in, type(error).__name__
        wider = (
            subtrees.widened(trials.model, path.subtrees, failed, parameter) if path.batching.can_fall_back else None
        )
        if wider is None:
            return path.slower(_why_it_failed(trials.model, failed, parameter, kind), together=False)
        path = dataclasses.replace(path, subtrees=wider)


def _why_it_failed(model: nn.Module, failed: nn.Module | None, parameter: str | None, error: str) -> Reason:
    if parameter:
        return Reason(f"'{parameter}' is used outside its own module", "Freezing it may allow a faster path")
    if name := next((name for name, module in model.named_modules() if module is failed), None):
        why = f"the input of '{name}' cannot be split into records ({error})"
        return Reason(why, "Freezing that module may allow batches")
    lacks_token = getattr(text_config(model), "pad_token_id", 0) is None
    return Reason(f"batches raise {error} in it", "Setting config.pad_token_id may help" * lacks_token)


class _Experiments:
    """Compares what one path gives for made-up records in batches with what they give alone."""

    def __init__(self, trials: Trials, path: Path) -> None:
        self.trials, self.model, self.objective = trials, trials.model, path.objective.for_check()
        self.path = dataclasses.replace(path, layouts=InputLayouts())
        self.clipper = BatchClipper(
            self.model,
            self.objective,
            trials.settings,
            trials.autocast,
            path.subtrees,
            path.batching.can_fall_back,
            self.path.layouts,
            trials.snapshot.restore,
        )
        self._alone: Result | None = None  # of the records of unequal length
        generator, longest = torch.Generator().manual_seed(0), _longest(self.trials)
        lengths = (_LENGTH,) * 4 + (_LENGTH - 2, longest)
        *self.equal, self.short, self.long = (self.objective.made_up(length, generator) for length in lengths)
        for record in (self.equal[1], self.short) if "input_ids" in self.short else ():
            record["input_ids"] = record["input_ids"].clone()
            record["input_ids"][..., 1:2] = pad_token_id(self.model)  # given no mask, some models make one from it

    def definition(self) -> Result | Tensor:
        """A record's own loss and gradient. A split model can give only the loss."""
        record = self.equal[0]
        if not self.path.batching.can_fall_back:
            return self.trials.call(partial(self.objective.record_loss, self.model), record)[None]
        with self.clipper.attached():
            return self.trials.run(self.clipper, MicroBatch.unbatched([record]))

    def single(self, own: Result | Tensor) -> Path:
        with self.clipper.attached():
            result = self._run(self.equal[0])
            longer = self.objective.made_up(min(_LONG, _longest(self.trials)), torch.Generator())
            self.trials.allow_for_rounding(self.clipper, [self._stack(self.equal[0]), self._stack(longer)])
        if not self.trials.same_losses(result.losses, own.losses if isinstance(own, Result) else own):
            return self.path.slower(Reason("its loss is not its task's usual one"))
        if isinstance(own, Result) and not self.trials.same_gradients(result, own):
            return self.path.slower(Reason("one of its layers computes its own gradients"))
        return self.path

    def batches(self) -> Path:
        first, second, third, _ = self.equal
        with self.clipper.attached():
            with self.trials.without_randomness():
                alone = [self._run(record) for record in (first, second)]
                is_same = self.trials.same_gradients(self._run(first, second, filler=third), Result.together(alone))
            if not is_same or self._mixes():
                return self.path.slower(
                    Reason("a record's gradient in a batch is not what it is alone"), together=False
                )
            if self._shares_a_coin():
                return self.path.slower(_SHARED_COIN, together=False)
            if "input_ids" in first and not self._ignores_padding(alone[0]):
                self.path = self.path.slower(Reason("padding changes a record's gradient"), pad=False)
            elif isinstance(self.objective, CausalLM) and not self.trials.has_foreign_code:
                masked = self.path
                self.path = dataclasses.replace(masked, batching=dataclasses.replace(masked.batching, needs_mask=False))
                self.path = self.path if self._ignores_padding(alone[0]) else masked
        return self._with_optional_fields()

    def _with_optional_fields(self) -> Path:
        """Records that have these fields are batched only if the model is right with them too."""
        schema, extras = self.path.batching.schema, ("token_type_ids", "position_ids")
        if not schema.optional.intersection(extras):
            return self.path
        records = [self.equal[0], self.short if self.path.batching.pad else self.equal[1]]
        for record in records:
            ids = record["input_ids"]
            values = (torch.zeros_like(ids), torch.arange(ids.shape[-1]).expand_as(ids).contiguous())
            record.update({key: value for key, value in zip(extras, values, strict=True) if key in schema.optional})
        try:
            with self.clipper.attached(), self.trials.without_randomness():
                if self.trials.same_gradients(self._run(*records), Result.together(list(map(self._run, records)))):
                    return self.path
        except Exception as error:
            raise_if_out_of_memory(error)
        schema = dataclasses.replace(schema, optional=schema.optional.difference(extras))
        return dataclasses.replace(self.path, batching=dataclasses.replace(self.path.batching, schema=schema))

    def _mixes(self) -> bool:
        """With dropout on. NaN shows any path, however weak, from one row's loss to another's gradient."""
        first, second, third, other = self.equal
        poisoned = self._stack(first, other, second)
        poisoned.weights[1:] = math.nan
        one, two = self._run(first, second, third), self.trials.run(self.clipper, poisoned)
        # The two batches have one shape, so a sound model rounds their first rows alike, even in 16 bits.
        is_same_loss = self.trials.same_losses(two.losses[:1], one.losses[:1])
        return not (is_same_loss and self.trials.same_norms(two.norms[:, 0], one.norms[:, 0]))

    def skips_layers(self) -> bool:
        """Whether one coin decides how a record passes. Processes that share a model must all take the same way."""
        with self.clipper.attached():
            return self._follows_one_coin(1)[0]

    def _follows_one_coin(self, rows: int) -> tuple[bool, list[int]]:
        """Also gives the sizes of the pass's random draws."""
        heads, sizes, draws_elsewhere = self._tossing(rows, 0.999999)
        differs = 1 in sizes and not heads.nan_to_num().equal(self._tossing(rows, 1e-6)[0].nan_to_num())
        return draws_elsewhere or differs, sizes

    def _tossing(self, rows: int, single: float) -> tuple[Tensor, list[int], bool]:
        def forward(_: Record) -> tuple[Tensor, list[int], bool]:
            tape, before = self.clipper.open(self._stack(*self.equal[:rows])), _other_generators()
            with Coins(single) as coins, self.clipper.forward_pass(tape), _output_sums(self.model) as seen:
                losses = self.clipper.loss(tape).detach()
            return torch.cat([losses[None], *seen]), coins.sizes, before != _other_generators()

        return self.trials.call(forward, {})

    def _shares_a_coin(self) -> bool:
        """Dropout draws for each row. A draw that does not grow with the batch is one that its records share."""
        follows_one, sizes = self._follows_one_coin(3)
        if follows_one:
            return True
        fewer = self._tossing(2, 0.999999)[1] if set(sizes) - {1} else []
        return len(fewer) == len(sizes) and any(one == two != 1 for one, two in zip(fewer, sizes, strict=True))

    def _ignores_padding(self, first: Result) -> bool:
        with self.trials.without_randomness():
            try:
                alone = self._alone = self._alone or Result.together(
                    [self._run(self.long), first, self._run(self.short)]
                )
                batch = self._stack(self.long, self.equal[0], self.short)
                with PaddingWatch(self.model, batch) as watch:
                    padded = self.trials.run(self.clipper, batch)
                return self.trials.same_gradients(padded, alone) and not watch.reaches_a_loss
            except Exception as error:  # such as a forward that takes no attention_mask
                raise_if_out_of_memory(error)
                if self.clipper.failed_in is not None:
                    raise
                return False

    def _stack(self, *records: Record) -> MicroBatch:
        return self.path.batching.stack([[record] for record in records])

    def _run(self, *records: Record, filler: Record | None = None) -> Result:
        if filler is None:
            return self.trials.run(self.clipper, self._stack(*records))
        batch = self._stack(*records, filler)
        batch.weights[-1] = 0
        result = self.trials.run(self.clipper, batch)
        return Result(result.losses[:-1], result.norms[:, :-1], result.gradient)


@contextlib.contextmanager
def _output_sums(model: nn.Module) -> Iterator[list[Tensor]]:
    """The sum of every module's output. The fused head's loss has no value until the backward pass."""
    seen: list[Tensor] = []

    def note(_: nn.Module, __: object, output: object) -> None:
        if isinstance(output, Tensor) and not is_vmapped(output):
            seen.append(output.detach().float().sum()[None])

    with contextlib.ExitStack() as hooks:
        for module in model.modules():
            hooks.enter_context(module.register_forward_hook(note))
        yield seen


def _other_generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))
