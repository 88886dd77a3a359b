"""How one budget is divided: between the columns and training, and among the columns' counts."""

import dataclasses
from pathlib import Path

from ..arguments import PrivacyArguments
from ..core import accounting
from ..core.ledger import Charge, Ledger
from ..core.plan import Plan, Sampling, new_charge
from ..spending import reader, storage
from .domains import ROUNDS
from .marginals import PAIRS_PER_COLUMN
from .options import Request

# Beside a text, the columns get this share of σ⁻² for one Gaussian release that would spend the whole budget.
_LABEL_SHARE = 0.02  # for a lone label
_COLUMNS_SHARE = 0.3
_DELTA_SHARE = 1e-3  # of δ, for the thresholds
_LARGEST_EPSILON = 16.0  # beyond it, sharper counts are of no use


def stages(request: Request) -> dict[str, float]:
    """Each stage's share of the columns' σ⁻². It depends on no row, so a stage with nothing to count goes unused."""
    width = len(request.names)
    untyped = set(request.untyped)
    weights = {
        "values": 20 * (len(request.labels) < width),
        "forms": 3 * bool(untyped),
        "magnitudes": 7 * bool(untyped - request.ranges.keys()),
        **dict.fromkeys(ROUNDS, 3 * bool(untyped)),
        "one-way": 8 * bool(width > 1 or untyped or request.labels),
        "choice of pairs": 5 * (width * (width - 1) / 2 > PAIRS_PER_COLUMN * width),
        "two-way": 48 * (width > 1),
    }
    return {stage: weight / sum(weights.values()) for stage, weight in weights.items() if weight}


def beside_text(request: Request, privacy: PrivacyArguments, sampling: Sampling, steps: int, unit: str) -> Charge:
    """What the columns cost in a job that also trains."""
    delta = sampling.delta(privacy.target_delta)
    epsilon = float(privacy.target_epsilon or privacy.max_total_epsilon or 0)
    if privacy.target_epsilon is None and privacy.noise_multiplier is not None:
        epsilon = max(0.01, accounting.bound([(privacy.noise_multiplier, sampling.rate, steps)], delta).epsilon)
    share = _COLUMNS_SHARE if request.has_columns else _LABEL_SHARE
    sigma = accounting.calibrate(min(epsilon, _LARGEST_EPSILON), delta, 1.0, 1) / share**0.5
    return _charge(request, privacy, unit, sigma, delta)


def alone(request: Request, privacy: PrivacyArguments, population: int, unit: str, earlier: Ledger) -> Charge:
    """What the columns cost without a text. They are planned as one step that takes every unit."""
    sampling = Sampling(population, population)
    delta = sampling.delta(privacy.target_delta)
    rest = dataclasses.replace(privacy, target_delta=delta - _threshold_delta(request, delta))
    return _charge(request, privacy, unit, Plan.derive(rest, sampling, unit, 1, earlier).noise_multiplier, delta)


def earlier_runs(privacy: PrivacyArguments) -> Ledger:
    return Ledger(charge for name in privacy.earlier_runs or () for charge in reader.spent_in(name))


def parts(columns: Charge, history: Ledger) -> dict[str, float | None]:
    """The ε of the columns alone, and of all else in `history` alone. Together they cost less than their sum."""
    rest = Ledger(charge for charge in history.of_training_data if charge.id != columns.id)
    delta = columns.delta or 0
    return {"columns_epsilon": Ledger([columns]).total(delta).epsilon, "other_epsilon": rest.total(delta).epsilon}


def _threshold_delta(request: Request, delta: float) -> float:
    return _DELTA_SHARE * delta if "values" in stages(request) else 0.0


def _charge(request: Request, privacy: PrivacyArguments, unit: str, sigma: float, delta: float) -> Charge:
    charge = new_charge("training", privacy, unit, sigma, delta)
    return dataclasses.replace(charge, is_label_count=True, threshold_delta=_threshold_delta(request, delta))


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
            f"target_epsilon={target:g} allows no step beside the columns' counts. Raise it, or noise_multiplier."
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
