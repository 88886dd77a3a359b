"""Finding a classifier's labels in private data, for a part of the run's budget.

Each unit votes once, for one of its labels, so it moves one count by one. With Gaussian noise that is a step with
q = 1. A unit may also bring a label that nobody else votes for. Its count passes the threshold with probability
`threshold_delta`, which is taken out of δ. Only the labels that pass are released, and no count.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from transformers import PreTrainedConfig

from ..arguments import PrivacyArguments
from ..core import accounting
from ..core.ledger import Charge, Ledger
from ..core.plan import Sampling, new_charge
from ..core.randomness import Secret, byte_stream
from ..core.sampling import at_most
from ..core.units import Units
from .common_values import common_values
from .options import Options
from .tasks import TASKS

ANY_TWO = {"0": "0", "1": "1"}  # labels with which a run is planned and checked, before its own are known
_SHARE = 0.1  # of δ, and of σ⁻² for one Gaussian release that would spend the whole budget
_EPSILONS = (0.01, 16.0)  # the budget is taken to lie within these


def known_to(config: PreTrainedConfig, options: Options) -> dict[str, str] | None:
    """The labels of a checkpoint that is a classifier for this task already. They are free."""
    is_classifier = options.model.model_name_or_path and TASKS[options.task.task].was_learnt_by(config)
    names = [name for _, name in sorted(config.id2label.items())]
    return dict(zip(names, names, strict=True)) if is_classifier and names[0] != "LABEL_0" else None


def charge_for(privacy: PrivacyArguments, sampling: Sampling, steps: int, unit: str) -> Charge:
    """What finding the labels costs beside so many steps. It depends on no record."""
    delta = sampling.delta(privacy.target_delta)
    epsilon = privacy.target_epsilon or privacy.max_total_epsilon
    if epsilon is None:
        epsilon = accounting.bound([(privacy.noise_multiplier or 0, sampling.rate, steps)], delta).epsilon
    sigma = accounting.calibrate(float(np.clip(epsilon, *_EPSILONS)), delta, 1.0, 1) / _SHARE**0.5
    charge = new_charge("training", privacy, unit, sigma, delta)
    return dataclasses.replace(charge, is_label_count=True, threshold_delta=_SHARE * delta)


def common_labels(labels: Sequence[Sequence[str]], voters: Units, charge: Charge, secret: Secret) -> list[str]:
    """Those whose noised counts pass the threshold. `labels` has each row's, and `voters` gives one row of a unit."""
    stream = byte_stream(secret.key("label votes"))
    votes: list[str] = []
    for unit in range(voters.count):
        own = sorted(set(labels[voters.rows(unit, stream)[0]]) - {""})
        votes += [own[place] for place in at_most(np.arange(len(own)), 1, stream)]
    return list(common_values(votes, charge.noise_multiplier, charge.threshold_delta, secret.key("label counts")))


def left_for_training(charge: Charge, privacy: PrivacyArguments, sampling: Sampling, steps: int) -> PrivacyArguments:
    """Settings under which `charge` and training together stay within `target_epsilon`, even if steps are repeated."""
    if (target := privacy.target_epsilon) is None:
        return privacy  # max_total_epsilon finds the charge in the model's history
    delta = sampling.delta(privacy.target_delta)
    rest, spent = delta - charge.threshold_delta, Ledger([charge]).entries
    sigma = privacy.noise_multiplier
    if sigma is None:
        sigma = accounting.calibrate(target, rest, sampling.rate, steps, spent)
    allowed = accounting.steps_within(target, rest, (sigma, sampling.rate, steps), spent)
    if not allowed:
        raise ValueError(
            f"target_epsilon={target:g} allows no step beside finding the labels. Give them with --labels."
        )
    share = accounting.bound([(sigma, sampling.rate, allowed)], delta).epsilon
    return dataclasses.replace(privacy, noise_multiplier=sigma, target_epsilon=share)
