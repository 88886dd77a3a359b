"""What a user is told before the first step about the model that they will get. No setting is changed."""

import os

from torch.optim import Optimizer
from transformers import TrainingArguments

from ..core.groups import trainable_parameters
from ..notices import say
from ..report.advice import Prospects
from ..run.job import Job


def advise(job: Job, args: TrainingArguments, optimizer: Optimizer, steps_before: int, has_users_loss: bool) -> None:
    """transformers' own switches silence the advice: `log_level="error"`, or TRANSFORMERS_NO_ADVISORY_WARNINGS."""
    if has_users_loss:
        say(
            "your loss sees one record at a time, so class weights cancel in a weighted mean: multiply by them "
            "instead. Whatever it keeps between records is outside the guarantee."
        )
    if not (plan := job.plan).steps:
        return say("this run had taken all its steps already. To train further, raise max_steps or num_train_epochs.")
    if args.log_level in ("error", "critical") or os.environ.get("TRANSFORMERS_NO_ADVISORY_WARNINGS"):
        return
    inner = getattr(optimizer, "optimizer", optimizer)  # accelerate wraps it
    rates = [float(group.get("initial_lr", group["lr"]) or 0) for group in inner.param_groups]
    prospects = Prospects(
        plan.sampling,
        plan.noise_multiplier,
        steps_before + len(plan.steps),
        sum(weight.numel() for weight in trainable_parameters(job.model).values()),
        max(rates) if "adam" in type(inner).__name__.lower() else None,
        has_adapter=hasattr(job.model, "peft_config"),
        has_max_steps=args.max_steps > 0,
        has_fixed_sigma=plan.privacy.noise_multiplier is not None and plan.privacy.target_epsilon is None,
    )
    if notice := prospects.notice():
        say(notice)
    if job.objective.is_classification:
        say(
            "clipping leaves a classifier overconfident, so its loss may rise as it improves. Judge it by accuracy, "
            "and divide its logits by a temperature that is fitted on public data. log_level='error' hides this."
        )
