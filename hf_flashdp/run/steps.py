"""Puts the private step together from a job, and takes it inside the private scope."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping

import torch

from .. import compat
from ..clipping.clipper import is_out_of_memory
from ..clipping.hub_kernels import without_hub_kernels
from ..clipping.tape import ClipSettings
from ..core.draws import Draws
from ..core.groups import Bounds
from ..core.randomness import Secret
from ..core.statistics import AdaptiveBounds, PrivateLoss, RawLoss, Statistic
from ..core.step import PrivateStep
from ..notices import say
from ..parallel import world
from ..spending.lineage import Marker
from . import modes, refusals
from .checked_clipper import CheckedClipper
from .job import Job
from .scope import private_scope, silence_worker

# How many units are read at once and sorted by length. Tokens are small, and sorting many leaves little padding.
_TOKEN_WINDOW = 512
_OTHER_WINDOW = 128


@dataclasses.dataclass(frozen=True)
class Steps:
    """All that is needed to take one job's steps. `steps_of` makes it."""

    job: Job
    step: PrivateStep
    clipper: CheckedClipper
    marker: Marker  # a step is on the model as soon as it is counted

    @torch.enable_grad()  # the loop may be under no_grad, for its own update
    def take(self) -> None:
        """Take one private step. If the job `shrinks_to_fit`, a lack of memory retries it in smaller micro-batches."""
        job = self.job
        clipper = self.clipper
        ledger = self.step.ledger
        number = ledger.steps_taken
        with clipper.stepping(), private_scope(job.plan.privacy.log_raw_train_metrics):
            while ledger.steps_taken == number:
                try:
                    self.step(clipper)
                except (RuntimeError, MemoryError) as error:
                    # The same draw is tried again. The size that fits depends on the data, so it is told to nobody.
                    may_retry = job.shrinks_to_fit and not job.layout.splits_model and ledger.steps_taken == number
                    if not (may_retry and is_out_of_memory(error) and clipper.shrink()):
                        raise
            self.marker.mark(ledger)


@contextlib.contextmanager
def steps_of(job: Job, bounds: Bounds) -> Iterator[Steps]:
    """Check the model, and put the step together. Leaving undoes every change to the model."""
    plan = job.plan
    model = job.model
    layout = job.layout
    privacy = job.plan.privacy
    if hasattr(model, "peft_config"):
        compat.verify("peft")
        _tell_of_initialisation_from_data(model.peft_config)  # type: ignore[arg-type]
    refusals.refuse(refusals.model_problems(model))
    job.objective.settle_configuration(model, job.example)
    layout.reshard()
    with (
        without_hub_kernels(model),
        modes.kept_trainable(model),
        layout.training(model),
        CheckedClipper(job, bounds) as clipper,
    ):
        size = job.micro_batch_size
        is_text = "input_ids" in job.objective.schema.required
        window = size * max(1, (_TOKEN_WINDOW if is_text else _OTHER_WINDOW) // size)
        loading = {**job.loading, "worker_init_fn": None if privacy.log_raw_train_metrics else silence_worker}
        shared = Secret(world.from_first(lambda: Secret.from_seed(privacy.insecure_seed).key("sampling")))
        draws = Draws(plan, job.records, shared, layout.replica, layout.replicas, window, loading)
        ledger = job.account.ledger
        marker = Marker(model)
        marker.mark(ledger)
        statistics = _statistics(job, clipper.settings, ledger.steps_taken)
        secret = Secret.from_seed(privacy.insecure_seed)
        yield Steps(
            job,
            PrivateStep(plan, draws, layout, ledger, secret, statistics, clipper.add_noise, clipper.before_charging),
            clipper,
            marker,
        )


def _tell_of_initialisation_from_data(adapters: Mapping[str, object]) -> None:
    for adapter in adapters.values():
        if (method := getattr(adapter, "init_lora_weights", None)) in ("eva", "corda", "lora_ga"):
            say(f"init_lora_weights='{method}' builds the adapter from data, without noise. That data must be public.")


def _statistics(job: Job, settings: ClipSettings, steps_taken: int) -> list[Statistic]:
    """What a step releases besides the gradient: the raw loss, adaptive clipping's counts, the noised loss."""
    plan = job.plan
    device = job.layout.device
    noise_per_unit = plan.noise_multiplier / plan.sampling.batch_size
    statistics: list[Statistic] = [RawLoss(device)] if plan.privacy.log_raw_train_metrics else []
    if plan.privacy.clipping == "adaptive":
        held_here = torch.tensor([group[0] in job.layout.parameters for group in settings.groups], device=device)
        statistics.append(AdaptiveBounds(settings.bounds, held_here, noise_per_unit, steps_taken))
    if plan.privacy.log_private_loss:
        statistics.append(PrivateLoss(plan.privacy.private_loss_bound, noise_per_unit, device))
    return statistics
