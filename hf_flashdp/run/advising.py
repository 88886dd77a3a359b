"""What a user is told before the first step about the model that they will get. No setting is changed."""

import os
from typing import Any

from torch import nn

from ..core.groups import trainable_parameters
from ..core.plan import Plan
from ..losses.task_choice import task_of
from ..notices import say
from ..report import settings
from ..report.advice import Prospects
from .job import Job


def advise(job: Job, steps_before: int, has_users_loss: bool, is_quiet: bool = False, **known: Any) -> None:
    """Tell the user of the pitfalls of this job's loss, and whether the run may learn little.

    `known` holds the fields of `Prospects` that only the caller has.
    """
    if has_users_loss:
        say(
            "your loss sees one record at a time, so class weights cancel in a weighted mean: multiply by them "
            "instead. Whatever it keeps between records is outside the guarantee."
        )
    if not job.plan.steps or _is_silenced(is_quiet):
        return
    tell_of_prospects(job.model, job.plan, steps_before + len(job.plan.steps), **known)
    if job.objective.is_classification:
        say(
            "clipping leaves a classifier overconfident, so its loss may rise as it improves. Judge it by accuracy, "
            "and divide its logits by a temperature that is fitted on public data. log_level='error' or "
            "TRANSFORMERS_NO_ADVISORY_WARNINGS=1 hides this."
        )


def tell_of_prospects(
    model: nn.Module, plan: Plan, steps: int, is_quiet: bool = False, adam_rate: float | None = None, **known: Any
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
        has_fixed_sigma=privacy.noise_multiplier is not None and privacy.target_epsilon is None,
        **known,
    )
    if not _is_silenced(is_quiet) and (notice := prospects.notice()):
        say(notice)


def _is_silenced(is_quiet: bool) -> bool:
    return is_quiet or bool(os.environ.get("TRANSFORMERS_NO_ADVISORY_WARNINGS"))


def learner_of(model: nn.Module) -> settings.Learner:
    """The model's size, and what of it is trained: a classifier's head alone, an adapter, or else all of it."""
    weights = dict(model.named_parameters())
    trained = {name.rpartition(".")[0] for name, weight in weights.items() if weight.requires_grad}
    parameters = sum(weight.numel() for weight in weights.values())
    is_classifier = task_of(model).is_classification
    if is_classifier and len(trained) == 1:
        return settings.Learner(parameters, "head", is_classifier)
    return settings.Learner(parameters, "adapter" if hasattr(model, "peft_config") else "all", is_classifier)
