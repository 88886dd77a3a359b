"""How one budget is divided between the counts of labels and training."""

import dataclasses
from pathlib import Path

from ..arguments import PrivacyArguments
from ..core import accounting
from ..core.ledger import Charge, Ledger
from ..core.plan import Sampling
from ..spending import storage


def job_epsilon(privacy: PrivacyArguments, sampling: Sampling, steps: int) -> float:
    """About what the job may spend, by which the noise of the counts is chosen."""
    if privacy.target_epsilon is None and privacy.noise_multiplier is not None:
        training = [(privacy.noise_multiplier, sampling.rate, steps)]
        return max(0.01, accounting.bound(training, sampling.delta(privacy.target_delta)).epsilon)
    return float(privacy.target_epsilon or privacy.max_total_epsilon or 0)


def after(counts: Charge, privacy: PrivacyArguments, sampling: Sampling, steps: int) -> tuple[PrivacyArguments, int]:
    """Settings, and a number of steps, at which training and `counts` together stay within `target_epsilon`."""
    if (target := privacy.target_epsilon) is None:
        return privacy, steps  # max_total_epsilon finds the counts in the model's history
    delta, spent = sampling.delta(privacy.target_delta) - counts.threshold_delta, Ledger([counts]).entries
    if privacy.noise_multiplier is None:
        sigma = accounting.calibrate(target, delta, sampling.rate, steps, spent)
        return dataclasses.replace(privacy, noise_multiplier=sigma), steps
    if not (steps := accounting.steps_within(target, delta, (privacy.noise_multiplier, sampling.rate, steps), spent)):
        raise ValueError(
            f"target_epsilon={target:g} allows no step beside the counts of labels. Raise it, or noise_multiplier."
        )
    return privacy, steps


def resumed(
    counts: Charge, privacy: PrivacyArguments, sampling: Sampling, steps: int, folder: Path
) -> PrivacyArguments:
    """From the settings that `after` gave, those under which repeated steps leave the counts their share."""
    if privacy.target_epsilon is None or privacy.noise_multiplier is None:
        return privacy
    terms = privacy.noise_multiplier, sampling.rate
    runs = [run for run in storage.read_runs(folder).values() if counts.id in run.by_id.keys() - run.own_ids]
    if any(entry[:2] != terms for run in runs for entry in run.own("training").entries):
        raise ValueError(
            "Cannot resume: these settings need another σ or q than the run's earlier steps, so target_epsilon could "
            "be passed. Restore the budget, the batch size and the length."
        )
    share = accounting.bound([(*terms, steps)], sampling.delta(privacy.target_delta)).epsilon
    return dataclasses.replace(privacy, target_epsilon=share)
