"""The clipper that a run uses: the fastest path that the model, as it is now, has been found to allow."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from flashdp_kernels import LogitTransform, select_backend

from ..batching import check, listed, lone_record, vectorising
from ..batching.changes import Changes
from ..batching.computed_weights import ComputedWeights
from ..batching.permission import foreign_code, is_foreign
from ..batching.trials import Trials
from ..clipping.batches import Batching, MicroBatch
from ..clipping.clipper import BatchClipper
from ..clipping.patching import hidden_hooks
from ..clipping.tape import ClipSettings
from ..core import noise
from ..core.clipper import Observer
from ..core.draws import Cut
from ..core.groups import Bounds, owners, partition, trainable_parameters
from ..core.state import Snapshot
from ..fusions.gpu_attention import without_cudnn, without_stalls
from ..fusions.shortcuts import shortcuts
from ..losses import inputs
from ..losses.head import FusedHead
from ..losses.token_tasks import CausalLM
from ..notices import say
from ..parallel import world
from ..spending.lineage import carried_by
from . import modes, own_generators, refusals, scope
from .job import Job
from .reference import Reference
from .warm_up import warm_up

# Fixed, because a scale that reacted to overflow would be a function of the data. A record's loss is a mean
# over its tokens alone, so its gradients start larger than those of a whole batch's mean.
FP16_LOSS_SCALE = 1024.0


class CheckedClipper(contextlib.AbstractContextManager["CheckedClipper"]):
    """The `core.clipper.Clipper` of a run: it chooses the model's path, and sends micro-batches along it.

    It checks the model at once, and again before any step for which the model's settings have changed. The modules'
    `forward` is patched only within `stepping`, so between steps the model can be copied, saved and evaluated as usual.

    Foreign code is code in the model, such as a module or a hook, that is not from a library that we know.
    """

    path: check.ChosenPath
    _batching: Batching

    def __init__(self, job: Job, bounds: Bounds) -> None:
        model = job.model
        privacy = job.plan.privacy
        self._job = job
        self._size = job.micro_batch_size
        self._is_reference = privacy.dp_backend == "reference"
        self._mode = modes.TrainingMode(model)
        self._trainable = trainable_parameters(model)
        groups = partition(model, privacy.clipping)
        is_half = torch.float16 in {job.autocast, *(parameter.dtype for parameter in model.parameters())}
        self.settings = ClipSettings(
            backend=select_backend("torch" if self._is_reference else privacy.dp_backend, job.layout.device),
            groups=groups,
            group_of={name: index for index, group in enumerate(groups) for name in group},
            shapes={name: parameter.shape for name, parameter in self._trainable.items()},
            bounds=bounds,
            total_of=job.layout.total_of,
            weight=1 / job.plan.sampling.batch_size,
            loss_scale=FP16_LOSS_SCALE if is_half else 1.0,
        )
        self.backend_name = "reference" if self._is_reference else self.settings.backend.name
        self._attached = contextlib.ExitStack()
        self._announced = set[object]()
        self._called = weakref.WeakSet[nn.Module]()  # the other models that a pass has called, such as a teacher
        self._check()
        self._must_pool = any(world.gather(self.may_call_others))

    def __exit__(self, *_: object) -> None:
        forwards = _forwards(self._job.model)  # the user may have replaced one
        self._attached.close()
        _set_forwards(forwards)

    @property
    def cut(self) -> Cut:
        return self._batching.cut

    @property
    def may_call_others(self) -> bool:
        """Whether a pass runs the user's own code, which could call a model that is no part of this one."""
        return self._is_foreign or self._job.objective.function is not None

    @property
    def _is_guarded(self) -> bool:
        """Whether any code of the user's runs in a step, and so could write to the model."""
        return self.may_call_others or is_foreign(self._job.records.collator)

    def add(self, batches: Sequence[MicroBatch], observe: Observer | None) -> None:
        """Add the clipped gradients of `batches` to the step's sums, and refuse a pass that wrote to a weight."""
        if self._job.count_tokens:
            for batch in batches:
                self._job.count_tokens(batch)
        self._restore_state()  # after the collator
        if self._is_foreign:
            own_generators.reseed_attributes(self._job.model)
        self._job.layout.accumulate(self._clipper, batches, self._filler, observe)
        scope.refuse_written_weights(self._snapshot, self._job.model, self._job.account)

    def _restore_state(self) -> None:
        """Undo what a pass or the collator left in the model, or in a generator, before another record meets it."""
        self._snapshot.restore()
        if self._is_guarded:
            own_generators.rekey_globals(self._job.layout.device)

    def before_charging(self) -> None:
        """Share among the processes the cost of any other model, such as a teacher, that one of them has called."""
        if self._must_pool:  # it makes the host wait for the device, so only if a teacher may have been found
            self._job.account.pool()
        elif world.size() > 1 and any(map(carried_by, self._called)):
            raise ValueError(
                "Cannot train privately: code that was added during the run calls a privately trained model, whose ε "
                "the other processes would miss. Add that hook or module before the run begins."
            )

    def add_noise(self, sums: Sequence[torch.Tensor], std: float, key: bytes) -> None:
        (noise if self._is_reference else self.settings.backend).add_noise(sums, std, key)

    def shrink(self) -> bool:
        """Halve the micro-batches. False if they hold one record already."""
        old_size = self._size
        self._size = max(1, self._size // 2)
        self._batching = dataclasses.replace(self._batching, size=self._size)
        return old_size > 1

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """The context of one step: the model is in training mode, checked again if need be, and patched.

        The user's hooks on parameters are hidden meanwhile, and afterwards get the noised gradient.
        """
        job = self._job
        job.layout.reshard()
        job.layout.begin_step()
        refusals.refuse_other_parameters(job.model, self._trainable)
        self._mode.enter()
        self._follow_changes()
        for other in self._called:  # it may have been trained further since the last step
            job.account.inherit(other)
        with hidden_hooks(self._trainable.values()) as hooks, modes.uncompiled(self._is_compiled), self._fusions():
            _set_forwards(self._patched)
            try:
                self._snapshot.take()
                yield
                self._computed_weights.advance()
            finally:
                _set_forwards(self._plain)
                self._changes.accept()
        with torch.no_grad():
            for parameter, hook in hooks:
                if parameter.grad is not None and (changed := hook(parameter.grad)) is not None:
                    parameter.grad = changed

    def _count_called(self, other: nn.Module) -> None:
        """Put on the ledger what `other` has cost: a pass has called it, so the gradients depend on it."""
        self._called.add(other)
        self._job.account.inherit(other)

    def _follow_changes(self) -> None:
        """Choose the path again if the model's settings have changed. After a lesser change, only renew the watch."""
        layout = self._job.layout
        is_touched = self._changes.any() or self._snapshot.is_stale()
        is_changed = is_touched and self._changes.in_settings()
        if layout.splits_model and layout.runs_whole_model:  # where the check is a series of collectives
            is_changed = any(world.gather(is_changed))
        if is_changed:
            self.__exit__()
            refusals.refuse(refusals.model_problems(self._job.model))
            self._check()
        elif is_touched:
            self._watch()

    def _watch(self) -> None:
        """Note the model as it is now: the state to restore after a pass, and from which to detect changes."""
        model = self._job.model
        self._changes = Changes(model, self._is_foreign)
        self._snapshot = Snapshot(model, self._is_guarded)
        self._computed_weights = ComputedWeights(model)

    def _check(self) -> None:
        """Choose the path, and make its patches."""
        job = self._job
        model = self._job.model
        layout = self._job.layout
        self._mode.enter()
        foreign = foreign_code(model)
        plain = _forwards(model)
        if layout.splits_model and layout.runs_whole_model:  # a tracker's hook may be on the first process alone
            foreign = next(filter(None, world.gather(foreign)), None)
        self._is_foreign = foreign is not None
        self._is_compiled = modes.is_compiled(model)
        self._drop_others: Any = contextlib.nullcontext
        if not layout.splits_model:
            own = set(self._trainable.values())
            self._drop_others = partial(scope.dropping_other_gradients, own, not job.knows_optimizer)
        guard = partial(scope.putting_others_back, set(model.modules()), self._count_called)
        with contextlib.ExitStack() as patches:
            with hidden_hooks(self._trainable.values()), modes.uncompiled(self._is_compiled):
                # Its warnings are about made-up records.
                with without_cudnn(), scope.private_scope(job.plan.privacy.log_raw_train_metrics):
                    choose = guard(self._fastest_path, is_a_pass=True) if self.may_call_others else self._fastest_path
                    self.path = path = choose(foreign, patches)
                self._announce()
                layout.reshard()
                self._batching = dataclasses.replace(path.batching, size=min(path.batching.size, self._size))
                self._filler = None
                if layout.splits_model:  # every process must make the same number of passes
                    self._filler = path.batching.stack([[path.objective.made_up(5, torch.Generator())]]).weightless()
                if path.layouts:
                    path.layouts.is_learning = False
                with self._fusions():
                    warm_up(job, path, self.settings, self._filler, self._is_guarded)
            self._clipper = BatchClipper(
                model,
                path.objective.wrapped(guard),
                self.settings,
                job.autocast,
                path.subtrees,
                path.batching.can_fall_back,
                path.layouts,
                self._restore_state,
                self._drop_others,
                partial(without_stalls, self.may_call_others),
                path.generators.untouched if path.generators else contextlib.nullcontext,
                self.may_call_others,
            )
            if self._is_reference:
                self._clipper = Reference(job, path.objective.wrapped(guard), self.settings)  # type: ignore[assignment]
            if foreign:  # the model itself, or a hook, may call another
                self._clipper.accumulate = guard(self._clipper.accumulate, is_a_pass=True)  # type: ignore[method-assign]
            patches.enter_context(self._clipper.attached())
            self._attached = patches.pop_all()
        # The patched `forward`s are put aside, for `stepping` to switch on.
        self._patched = [now for now, was in zip(_forwards(model), plain, strict=True) if now[1] is not was[1]]
        self._plain = [was for now, was in zip(_forwards(model), plain, strict=True) if now[1] is not was[1]]
        _set_forwards(self._plain)
        self._watch()

    @property
    def _has_units(self) -> bool:
        return self._job.plan.privacy.privacy_unit_column is not None

    def _fastest_path(self, foreign: str | None, patches: contextlib.ExitStack) -> check.ChosenPath:
        """Try the paths on made-up records, fastest first: padded batches, then vmap, then one record at a time.

        `foreign` names the model's foreign code, if it has any. The fusions join `patches` if the path has a use for
        them.
        """
        job = self._job
        model = self._job.model
        objective = self._job.objective
        layout = self._job.layout
        pad = inputs.pad_token_id(model)
        is_vouched = job.plan.privacy.records_are_independent
        batching = Batching(
            objective.schema, self._size, pad, objective.most_tokens, can_fall_back=not layout.splits_model
        )
        if self._is_reference and layout.splits_model:
            raise ValueError(f"dp_backend='reference' does not work with {layout.name}. Use data parallel.")
        reason = listed.why_unlisted(model, job.autocast, is_vouched)
        if not reason and foreign and not is_vouched:
            remedy = "If it keeps the records of a batch apart, records_are_independent=True allows padded batches"
            reason = listed.Reason(f"{foreign} is not the code of a library that hf_flashdp knows", remedy)
        if not reason and objective.inputs is None:
            reason = listed.Reason(*objective.why_unbatched)
        self._fusions: Callable[[], Any] = contextlib.nullcontext
        if layout.splits_model or not (reason or self._is_reference):
            self._fusions = patches.enter_context(shortcuts(model, self.settings.backend))
        if not layout.runs_whole_model:
            return _unchecked_path(model, objective, batching, foreign, reason)
        needs_autocast = layout.gathered_dtype is not None
        trials = Trials(
            model, self.settings, job.autocast, needs_autocast, self._is_foreign, self._drop_others, self._is_guarded
        )
        shaped = functools.cache(lambda: inputs.shaped_like(model, job.example()))
        if (checked := objective.for_check()).inputs:
            lone_record.examine(trials, checked.made_up(5, torch.Generator()), partial(checked.record_loss, model))
        else:
            lone_record.examine(
                trials, shaped().make(5, torch.Generator()), partial(inputs.call_with_what_it_takes, model)
            )
        if self._is_reference:
            return check.alone(objective, batching, None)
        is_listed = not (reason or foreign)
        with self._fusions():
            if not reason:
                path = check.padded(trials, objective, batching)
                if not (reason := path.reason):
                    return path
            if layout.splits_model:
                return check.by_rules(trials, objective, batching, reason, self._has_units)
        patches.close()
        self._fusions = contextlib.nullcontext
        if is_listed and objective.pads_own_loss:
            path = vectorising.vectorised(trials, objective, batching, check.made_up(model, objective), reason, True)
            if path.generators:  # only a vectorised path has them
                return path
        make = objective.made_up if objective.inputs and not objective.function else shaped().make
        generator = torch.Generator()
        return vectorising.vectorised(trials, objective, batching, [make(5, generator) for _ in range(3)], reason)

    def _announce(self) -> None:
        """Say once why a slower path was chosen. Refuse it if a model that is split over processes cannot take it."""
        path = self.path
        layout = self._job.layout
        if path.reason is None or path.reason in self._announced:
            return
        self._announced.add(path.reason)
        why, remedy, is_random_per_pass, _ = path.reason
        is_plain_autograd = not path.batching.schema.required
        if layout.splits_model and (is_plain_autograd or is_random_per_pass or not layout.runs_whole_model):
            raise ValueError(
                f"Cannot train this model privately with {layout.name}: {why}. "
                "Use data parallel, without fsdp or pipeline_stages."
            )
        if not path.generators or "input_ids" in self._job.objective.for_check().schema.required:  # else none is faster
            remedy = remedy or "That gives the same result, more slowly on short records"
            say(f"records will pass through this model {path.description}, because {why}. {remedy}.")


def _unchecked_path(
    model: nn.Module, objective: object, batching: Batching, foreign: str | None, reason: listed.Reason | None
) -> check.ChosenPath:
    """The path of a pipeline, which is chosen without a trial on made-up records.

    No process of a pipeline can run the whole model, so it must be the GPT-2 or Llama that transformers ships.
    """
    if foreign:
        raise ValueError(
            f"pipeline_stages needs an unmodified model, and {foreign} is custom code. Use data parallel or fsdp."
        )
    head = model.get_submodule("lm_head")
    assert isinstance(head, nn.Linear) and isinstance(objective, CausalLM)
    fused = objective.with_head(FusedHead(head, owners(model).get(head, {}), LogitTransform()))
    return check.ChosenPath(fused, batching, reason)


Forwards = list[tuple[dict[str, Any], object]]  # each module's attributes, and the `forward` among them, if any


def _forwards(model: nn.Module) -> Forwards:
    """Each module's instance-level `forward`, or None where it uses its class's, for `_set_forwards` to put back."""
    return [(vars(module), vars(module).get("forward")) for module in model.modules()]


def _set_forwards(forwards: Forwards) -> None:
    for attributes, forward in forwards:
        if forward is not None:
            attributes["forward"] = forward
        elif "forward" in attributes:
            del attributes["forward"]
