"""Puts the private step together: the objective, the back end, the checked clipper and the statistics."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import nn

from flashdp_kernels import LogitTransform, select_backend

from ..arguments import PrivacyArguments
from ..clipping.batches import Batching, MicroBatch
from ..clipping.bounds import Bounds
from ..clipping.clipper import Clipper
from ..clipping.groups import owners, partition, trainable_parameters
from ..clipping.patching import without_hub_kernels
from ..clipping.tape import Plan
from ..fusions.shortcuts import shortcuts
from ..losses.head import FusedHead
from ..losses.head_probe import fastest_objective
from ..losses.objectives import CausalLM, Objective
from ..notices import say
from ..parallel.layout import Layout
from ..privacy.ledger import Ledger
from ..privacy.randomness import Secret
from ..spending.budget import Sampling
from . import check
from .session import TrainingMode
from .statistics import AdaptiveBounds, PrivateLoss, RawLoss, Statistic
from .step import PrivateStep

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
    batching: Batching,
    bounds: Bounds,
    expected_batch_size: int,
    autocast: torch.dtype | None,
) -> Iterator[Prepared]:
    """Patch the model and check it. Leaving undoes every change."""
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
    # The check is sharpest in full precision, which flash attention does not offer.
    needs_autocast = "flash" in str(getattr(getattr(model, "config", None), "_attn_implementation", ""))
    trial = dataclasses.replace(plan, backend=select_backend("torch", layout.device), total_of=lambda _: None)
    with without_hub_kernels(model), layout.training(model):
        objective = _fastest(model, layout, objective, autocast if needs_autocast else None)
        clipper = Clipper(model, objective.row_losses, trial, autocast if needs_autocast else None)
        with clipper.attached(), shortcuts(model, plan.backend):
            if layout.runs_whole_model:
                mode.enter()
                batching, reason = check.check(clipper, objective, batching)
                _announce(reason, batching, layout, privacy)
            clipper.plan, clipper.autocast = plan, autocast
            filler = Batching(1).stack([check.made_up_records(model, objective)[:1]]).weightless()
            yield Prepared(clipper, batching, filler, mode)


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


def _fastest(model: nn.Module, layout: Layout, objective: Objective, autocast: torch.dtype | None) -> Objective:
    if type(objective) is not CausalLM:
        return objective
    if not layout.runs_whole_model:  # stock GPT-2 or Llama
        head = model.get_submodule("lm_head")
        assert isinstance(head, nn.Linear)
        return CausalLM(FusedHead(head, owners(model).get(head, {}), LogitTransform()))
    ids = check.made_up_records(model, objective)[0]["input_ids"].to(layout.device)
    with check.evaluating(model), torch.autocast(ids.device.type, autocast, enabled=autocast is not None):
        objective = fastest_objective(model, ids)
    layout.settle()
    return objective


def _announce(reason: str | None, batching: Batching, layout: Layout, privacy: PrivacyArguments) -> None:
    if reason and (layout.splits_model or privacy.privacy_unit_column):
        option = "fsdp" if layout.splits_model else "privacy_unit_column"
        raise ValueError(f"Cannot train this model privately with {option}: {reason}. Train without {option}.")
    if reason:
        how = "one at a time" if batching.size == 1 else "together only with others of the same length"
        say(f"records will pass through this model {how}, because {reason}.")
