"""Assembles the private step for one call of `train()`: objective, bounds, back end, statistics and layout."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Sequence

import torch
from torch import nn

from flashdp_kernels import LogitTransform, select_backend

from ..arguments import PrivacyArguments
from ..clipping.batches import Batching, MicroBatch
from ..clipping.bounds import Bounds
from ..clipping.clipper import Clipper
from ..clipping.groups import owners, partition, trainable_parameters
from ..clipping.patching import without_hub_kernels
from ..clipping.refusals import is_fixed_norm
from ..clipping.tape import Plan
from ..losses.head import FusedHead
from ..losses.head_probe import fastest_objective
from ..losses.objectives import CausalLM, Objective
from ..parallel import world
from ..parallel.pipeline import Pipeline
from ..parallel.replicated import Replicated
from ..parallel.split import Split
from ..privacy.ledger import Ledger
from ..privacy.randomness import Secret
from ..spending.budget import Sampling
from . import check
from .statistics import AdaptiveBounds, PrivateLoss, RawLoss, Statistic
from .step import PrivateStep

# Fixed, because a scale that reacted to overflow would be a function of the data. A record's loss is a mean
# over its tokens alone, so its gradients start larger than those of a whole batch's mean.
FP16_LOSS_SCALE = 1024.0


def say(message: str) -> None:
    if world.rank() == 0:
        print(f"hf_flashdp: {message}", file=sys.stderr, flush=True)


class Session(contextlib.ExitStack):
    """Closing it undoes every change to the model."""

    def __init__(
        self,
        model: nn.Module,
        layout: Replicated,
        privacy: PrivacyArguments,
        autocast: torch.dtype | None,
        bounds_for: Callable[[int], Bounds],
    ) -> None:
        super().__init__()
        self.model, self.layout, self.privacy, self.autocast = model, layout, privacy, autocast
        self._fixed_norms = [module for module in model.modules() if is_fixed_norm(module)]
        if isinstance(layout, Split):
            layout.settle()
        self._trainable = trainable_parameters(model)
        self.groups = partition(model, privacy.clipping)
        self.bounds = bounds_for(len(self.groups))
        self.raw_loss = RawLoss(layout.device)

    def attach(self, objective: Objective, batching: Batching, expected_batch_size: int) -> Batching:
        """Patch the model and check it. Returns the batching that the check allows."""
        backend = select_backend(self.privacy.dp_backend, self.layout.device)
        self.enter_context(without_hub_kernels(self.model))
        self.enter_context(self.layout.training(self.model))
        is_half = torch.float16 in {self.autocast, *(parameter.dtype for parameter in self.model.parameters())}
        plan = Plan(
            backend=backend,
            groups=self.groups,
            group_of={name: index for index, group in enumerate(self.groups) for name in group},
            shapes={name: parameter.shape for name, parameter in self._trainable.items()},
            bounds=self.bounds,
            total_of=self.layout.total_of,
            weight=1 / expected_batch_size,
            loss_scale=FP16_LOSS_SCALE if is_half else 1.0,
        )
        # The check is sharpest in full precision, which flash attention does not offer.
        needs_autocast = "flash" in str(getattr(getattr(self.model, "config", None), "_attn_implementation", ""))
        trial = dataclasses.replace(plan, backend=select_backend("torch", backend.device), total_of=lambda _: None)
        autocast = self.autocast if needs_autocast else None
        self.clipper = Clipper(self.model, self._fastest(objective, autocast), trial, autocast)
        self.enter_context(self.clipper.attached())
        batching = self._checked(batching)
        self.clipper.plan, self.clipper.autocast = plan, self.autocast
        return batching

    def _fastest(self, objective: Objective, autocast: torch.dtype | None) -> Objective:
        if type(objective) is not CausalLM:
            return objective
        if isinstance(self.layout, Pipeline):  # stock GPT-2 or Llama
            head = self.layout.model.lm_head
            return CausalLM(FusedHead(head, owners(self.model).get(head, {}), LogitTransform()))
        ids = check.made_up_records(self.model, objective)[0]["input_ids"].to(self.layout.device)
        with check.evaluating(self.model), torch.autocast(ids.device.type, autocast, enabled=autocast is not None):
            objective = fastest_objective(self.model, ids)
        if isinstance(self.layout, Split):
            self.layout.settle()
        return objective

    def _checked(self, batching: Batching) -> Batching:
        if isinstance(self.layout, Pipeline):
            return batching
        self.set_training_mode()
        batching, reason = check.check(self.clipper, batching)
        if reason and (self.layout.splits_model or self.privacy.privacy_unit_column):
            option = "fsdp" if self.layout.splits_model else "privacy_unit_column"
            raise ValueError(f"Cannot train this model privately with {option}: {reason}. Train without {option}.")
        if reason:
            how = "one at a time" if batching.size == 1 else "together only with others of the same length"
            say(f"records will pass through this model {how}, because {reason}.")
        return batching

    def arm(self, ledger: Ledger, sampling: Sampling, noise_multiplier: float, allowed_steps: int) -> None:
        privacy, device = self.privacy, self.layout.device
        statistics: list[Statistic] = [self.raw_loss] if privacy.log_raw_train_metrics else []
        if privacy.clipping == "adaptive":
            held_here = torch.tensor([group[0] in self.layout.parameters for group in self.groups], device=device)
            statistics.append(
                AdaptiveBounds(self.bounds, held_here, noise_multiplier / sampling.batch_size, ledger.steps)
            )
        if privacy.log_private_loss:
            statistics.append(PrivateLoss(privacy.private_loss_bound, device))
        self.clipper.observers = [statistic.observe for statistic in statistics]
        secret = Secret.from_seed(privacy.insecure_seed)
        self.step = PrivateStep(
            self.clipper, self.layout, statistics, ledger, secret, noise_multiplier, sampling.rate, sampling.batch_size
        )
        self._last_step = ledger.steps + allowed_steps

    @property
    def is_exhausted(self) -> bool:
        return self.step.ledger.steps >= self._last_step

    def set_training_mode(self) -> None:
        self.model.train()
        for module in self._fixed_norms:
            module.eval()

    def take_step(self, draw: Sequence[MicroBatch]) -> None:
        if self.is_exhausted:
            raise RuntimeError("Another step would pass the planned privacy budget. Let DPCallback stop training.")
        if isinstance(self.layout, Split):
            self.layout.settle()
        now = trainable_parameters(self.model)
        for name in now.keys() | self._trainable.keys():
            if now.get(name) is not self._trainable.get(name):
                raise ValueError(
                    f"Cannot train privately: '{name}' was frozen, unfrozen or replaced during training, after the "
                    "clip groups were fixed. Make the change before calling train()."
                )
        self.set_training_mode()
        self.step(draw)
