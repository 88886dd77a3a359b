"""Puts the private step together: the objective, the back end, the checked clipper and the statistics."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from flashdp_kernels import LogitTransform, select_backend

from ..arguments import PrivacyArguments
from ..clipping.batches import Batching, MicroBatch
from ..clipping.bounds import Bounds
from ..clipping.clipper import Clipper
from ..clipping.groups import owners, partition, trainable_parameters
from ..clipping.hub_kernels import without_hub_kernels
from ..clipping.records import Record
from ..clipping.tape import Plan
from ..fusions.shortcuts import shortcuts
from ..losses import inputs
from ..losses.head import FusedHead
from ..losses.objectives import Objective
from ..losses.token_tasks import CausalLM
from ..notices import say
from ..parallel.layout import Layout
from ..privacy.ledger import Ledger
from ..privacy.randomness import Secret
from ..spending.budget import Sampling
from . import check, couplings, lone_record
from .session import TrainingMode
from .statistics import AdaptiveBounds, PrivateLoss, RawLoss, Statistic
from .step import PrivateStep
from .trials import Trials

# Fixed, because a scale that reacted to overflow would be a function of the data. A record's loss is a mean
# over its tokens alone, so its gradients start larger than those of a whole batch's mean.
FP16_LOSS_SCALE = 1024.0


@dataclass(frozen=True)
class Prepared:
    """A patched model that has passed the check, and how its draws may be batched."""

    clipper: Clipper
    batching: Batching
    filler: MicroBatch | None
    mode: TrainingMode
    description: str  # of the path that records take


def bounds_for(model: nn.Module, privacy: PrivacyArguments, scales: list[float] | None, device: torch.device) -> Bounds:
    """`scales` is adaptive clipping's state, from a checkpoint or an earlier `train()`."""
    groups = len(partition(model, privacy.clipping))
    bounds = Bounds(groups, privacy.per_sample_max_grad_norm, privacy.clipping_function, device)
    if privacy.clipping == "adaptive" and scales and len(scales) == groups:
        bounds.rescale(torch.tensor(scales, device=device))
    return bounds


@contextlib.contextmanager
def prepared(
    model: nn.Module,
    layout: Layout,
    privacy: PrivacyArguments,
    objective: Objective,
    micro_batch_size: int,
    bounds: Bounds,
    expected_batch_size: int,
    autocast: torch.dtype | None,
    example: Callable[[], Record] | None = None,
) -> Iterator[Prepared]:
    """Patch the model and check it. Leaving undoes every change.

    `example` gives a real record. Only its shapes are used, and only to look for a reason to refuse the model.
    """
    layout.settle()
    mode, groups = TrainingMode(model), partition(model, privacy.clipping)
    is_half = torch.float16 in {autocast, *(parameter.dtype for parameter in model.parameters())}
    plan = Plan(
        backend=select_backend(privacy.dp_backend, layout.device),
        groups=groups,
        group_of={name: index for index, group in enumerate(groups) for name in group},
        shapes={name: parameter.shape for name, parameter in trainable_parameters(model).items()},
        bounds=bounds,
        total_of=layout.total_of,
        weight=1 / expected_batch_size,
        loss_scale=FP16_LOSS_SCALE if is_half else 1.0,
    )
    batching = Batching(
        objective.schema, micro_batch_size, inputs.pad_token_id(model), has_floor=not layout.splits_model
    )
    rows_needed = micro_batch_size > 1 or privacy.privacy_unit_column is not None
    with without_hub_kernels(model), layout.training(model), shortcuts(model, plan.backend):
        mode.enter()
        if layout.runs_whole_model:
            trials = Trials(model, plan, autocast, needs_autocast=layout.gathered_dtype is not None)
            path = _checked(trials, objective, batching, rows_needed, example)
        else:
            path = _unchecked(model, objective, batching)
        _announce(path, layout, rows_needed)
        layout.settle()
        filler = None
        if layout.splits_model:
            filler = path.batching.stack([[path.objective.made_up(5, torch.Generator())]]).weightless()
        clipper = Clipper(model, path.objective, plan, autocast, path.subtrees, path.batching.has_floor)
        with clipper.attached():
            yield Prepared(clipper, path.batching, filler, mode, path.description)


def private_step(
    ready: Prepared, layout: Layout, privacy: PrivacyArguments, ledger: Ledger, sampling: Sampling, sigma: float
) -> PrivateStep:
    plan, device = ready.clipper.plan, layout.device
    statistics: list[Statistic] = [RawLoss(device)] if privacy.log_raw_train_metrics else []
    if privacy.clipping == "adaptive":
        held_here = torch.tensor([group[0] in layout.parameters for group in plan.groups], device=device)
        statistics.append(AdaptiveBounds(plan.bounds, held_here, sigma / sampling.batch_size, ledger.steps))
    if privacy.log_private_loss:
        statistics.append(PrivateLoss(privacy.private_loss_bound, device))
    ready.clipper.observers = [statistic.observe for statistic in statistics]
    secret = Secret.from_seed(privacy.insecure_seed)
    return PrivateStep(
        ready.clipper, layout, statistics, ledger, secret, sigma, sampling.rate, sampling.batch_size, ready.filler
    )


def _checked(
    trials: Trials, objective: Objective, batching: Batching, rows_needed: bool, example: Callable[[], Record] | None
) -> check.Path:
    model, checked = trials.model, objective.for_check()
    if checked.inputs:
        lone_record.examine(trials, checked.made_up(5, torch.Generator()), partial(checked.record_loss, model))
    elif example:
        record = inputs.shaped_like(model, example()).make(5, torch.Generator())
        lone_record.examine(trials, record, partial(inputs.call_with_what_it_takes, model))
    return check.fastest_path(trials, objective, batching, rows_needed)


def _unchecked(model: nn.Module, objective: Objective, batching: Batching) -> check.Path:
    """A pipeline's model is stock GPT-2 or Llama, which no process can run whole."""
    head = model.get_submodule("lm_head")
    assert isinstance(head, nn.Linear) and isinstance(objective, CausalLM)
    fused = objective.with_head(FusedHead(head, owners(model).get(head, {}), LogitTransform()))
    return check.Path(fused, batching, reason=couplings.couples_records(model))


def _announce(path: check.Path, layout: Layout, rows_needed: bool) -> None:
    if path.reason is None:
        return
    why, remedy = path.reason
    if layout.splits_model:
        raise ValueError(
            f"Cannot train this model privately with {layout.name}, which needs padded batches: {why}. "
            "Use data parallel, without fsdp or pipeline_stages."
        )
    if rows_needed or not path.batching.schema.required:
        remedy = remedy or "That gives the same result, more slowly on short records"
        say(f"records will pass through this model {path.description}, because {why}. {remedy}.")
