"""What a user is told before the first step about the model that they will get. No setting is changed."""

import os

from torch import nn
from torch.optim import Optimizer
from transformers import TrainingArguments

from ..core.groups import trainable_parameters
from ..core.plan import Plan
from ..notices import say
from ..report import settings
from ..report.advice import Prospects
from ..run.job import Job
from .recommending import learner_of


def advise(job: Job, args: TrainingArguments, optimizer: Optimizer, steps_before: int, has_users_loss: bool) -> None:
    if has_users_loss:
        say(
            "your loss sees one record at a time, so class weights cancel in a weighted mean: multiply by them "
            "instead. Whatever it keeps between records is outside the guarantee."
        )
    if not (plan := job.plan).steps:
        return say("this run had taken all its steps already. To train further, raise max_steps or num_train_epochs.")
    inner = getattr(optimizer, "optimizer", optimizer)  # accelerate wraps it
    rates = [float(group.get("initial_lr", group["lr"]) or 0) for group in inner.param_groups]
    adam_rate = max(rates) if "adam" in type(inner).__name__.lower() else None
    tell_of_prospects(job.model, plan, args, steps_before + len(plan.steps), adam_rate)
    if job.objective.is_classification and not _is_silenced(args):
        say(
            "clipping leaves a classifier overconfident, so its loss may rise as it improves. Judge it by accuracy, "
            "and divide its logits by a temperature that is fitted on public data. log_level='error' hides this."
        )


def tell_of_prospects(
    model: nn.Module, plan: Plan, args: TrainingArguments, steps: int, adam_rate: float | None
) -> None:
    """Say if the run may learn little. A dry run says it too."""
    privacy = plan.privacy
    prospects = Prospects(
        plan.sampling,
        plan.noise_multiplier,
        steps,
        sum(weight.numel() for weight in trainable_parameters(model).values()),
        adam_rate,
        learner_of(model),
        settings.epsilon_of(privacy),
        has_max_steps=args.max_steps > 0,
        has_fixed_sigma=privacy.noise_multiplier is not None and privacy.target_epsilon is None,
    )
    if not _is_silenced(args) and (notice := prospects.notice()):
        say(notice)


def _is_silenced(args: TrainingArguments) -> bool:
    """By transformers' own switches."""
    return args.log_level in ("error", "critical") or bool(os.environ.get("TRANSFORMERS_NO_ADVISORY_WARNINGS"))
