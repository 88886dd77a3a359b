"""The plan of a run: from the user's settings and what is already spent, to σ and the steps that may follow."""

import math
from collections.abc import Sequence
from dataclasses import FrozenInstanceError, dataclass, replace
from typing import NoReturn

from ..arguments import PrivacyArguments
from ..notices import counted, rounded_up
from . import accounting
from .ledger import Charge, Kind, Ledger, Total, new_id

STATISTIC_SHARE = 0.05  # of a step's σ⁻², for each statistic that is released beside the gradient
_CAP_COUNTS = "The cap also counts the runs in output_dir: give a run on other data a folder of its own."
SPEND_THE_REST = (
    f"To spend what is left of that cap, give it alone, without target_epsilon and noise_multiplier. {_CAP_COUNTS}"
)


@dataclass(frozen=True)
class Sampling:
    """N units, of which a step draws `batch_size` on average."""

    population: int
    batch_size: int

    def __post_init__(self) -> None:
        if self.population < 1:
            raise ValueError("The training dataset is empty. Check the file, the column and any filter.")
        if not 1 <= self.batch_size <= self.population:
            raise ValueError(
                f"The expected batch size, {self.batch_size}, must be from 1 to the {self.population} records or "
                "privacy units there are. Lower it: in Trainer, by per_device_train_batch_size or "
                "gradient_accumulation_steps."
            )

    @property
    def rate(self) -> float:
        return self.batch_size / self.population

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.population / self.batch_size)

    def planned_steps(self, max_steps: int, epochs: float) -> int:
        """`max_steps` if it is positive, as in Trainer, and otherwise the steps of that many epochs."""
        return max_steps if max_steps > 0 else math.ceil(epochs * self.steps_per_epoch)

    def delta(self, given: float | None) -> float:
        """The user's δ, or by default min(1e-5, 1 / (10 N))."""
        return min(1e-5, 1 / (10 * self.population)) if given is None else float(given)


class _FrozenArguments(PrivacyArguments):
    """A copy of the user's settings that cannot be changed."""

    def __init__(self, given: PrivacyArguments) -> None:
        vars(self).update(vars(given))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise FrozenInstanceError(f"{name} is part of a run's plan, which is fixed.")


@dataclass(frozen=True)
class Plan:
    """Everything that ε depends on, derived once for a run. Draws, steps, ledger and report read this and no other."""

    privacy: PrivacyArguments  # C, the kind of clipping, and the statistics to release
    sampling: Sampling  # N, B and q
    step: Charge  # what each step costs. Its σ is that of the gradient and the statistics together
    steps: range  # the numbers of the steps to take. After a resume it starts at the number already taken

    @classmethod
    def derive(
        cls, privacy: PrivacyArguments, sampling: Sampling, unit: str, wanted: int, ledger: Ledger | None = None
    ) -> "Plan":
        """The plan for `wanted` steps after all that is on `ledger`, or for as many as the budget allows."""
        ledger = Ledger() if ledger is None else ledger
        sigma, allowed = allowance(privacy, sampling, wanted, ledger)
        step = new_charge("training", privacy, unit, sigma, sampling.delta(privacy.target_delta))
        step = replace(step, sampling_rate=sampling.rate, records_are_independent=privacy.records_are_independent)
        plan = cls(_FrozenArguments(privacy), sampling, step, range(ledger.steps_taken, ledger.steps_taken + allowed))
        plan.keep_cap(ledger)
        return plan

    @property
    def noise_multiplier(self) -> float:
        return self.step.noise_multiplier

    @property
    def delta(self) -> float:
        return self.sampling.delta(self.privacy.target_delta)

    def steps_left(self, ledger: Ledger) -> int:
        return max(0, self.steps.stop - ledger.steps_taken)

    def total_at_the_end(self, ledger: Ledger) -> Total:
        """The total ε on the training data once the rest of the planned steps have been taken."""
        left = self.steps_left(ledger)
        coming = [replace(self.step, id="", steps=left)] if left else []
        return (ledger.of_training_data | coming).total(self.delta)

    def keep_cap(self, ledger: Ledger, way_out: str = SPEND_THE_REST) -> None:
        """Raise ValueError, ending in the advice `way_out`, if the total would end above `max_total_epsilon`."""
        if (cap := self.privacy.max_total_epsilon) is None:
            return
        total, why_none = self.total_at_the_end(ledger)
        if total is None:
            raise ValueError(f"max_total_epsilon cannot be kept, as there is no total: {why_none}. Unset it.")
        if self.steps and total > cap:
            raise ValueError(
                f"Cannot train privately: {counted(len(self.steps), 'step')} at σ = {self.noise_multiplier:.4g} would "
                f"bring the total to ε = {rounded_up(total)}, above max_total_epsilon={cap:g}. {way_out}"
            )


def new_charge(kind: Kind, privacy: PrivacyArguments, unit: str, sigma: float, delta: float) -> Charge:
    """One release without sampling, marked with the settings that weaken its guarantee."""
    return Charge(
        new_id(),
        kind,
        unit,
        noise_multiplier=sigma,
        delta=delta,
        insecure_seed=privacy.insecure_seed is not None,
        log_raw_train_metrics=privacy.log_raw_train_metrics,
    )


def allowance(privacy: PrivacyArguments, sampling: Sampling, wanted: int, ledger: Ledger) -> tuple[float, int]:
    """σ, and how many of the `wanted` steps can follow within the budget.

    - `noise_multiplier` without `target_epsilon`: that σ, and every step.
    - `target_epsilon`, which covers this run's own steps: σ is calibrated to it. If `noise_multiplier` is given too,
      that is σ, and the steps are cut to fit.
    - `max_total_epsilon` alone: the same, but it covers every charge on the training data. Beside another setting it
      plays no part here, and `Plan.keep_cap` enforces it.

    Raises ValueError if the budget allows no step.
    """
    name = "target_epsilon"
    target = privacy.target_epsilon
    sigma = privacy.noise_multiplier
    rate = sampling.rate
    delta = sampling.delta(privacy.target_delta)
    so_far = own_steps = ledger.own("training").entries
    if target is None and sigma is None:
        name = "max_total_epsilon"
        target = privacy.max_total_epsilon
        so_far = ledger.of_training_data.entries
        delta -= ledger.threshold_delta if ledger.threshold_delta < delta else 0  # otherwise there is no total
    if target is None:
        assert sigma is not None
        return float(sigma), wanted

    def spent(sigma: float, steps: int = wanted) -> float:
        return accounting.bound([*so_far, (sigma, rate, steps)], delta).epsilon

    allowed = 0
    if sigma is None and own_steps:
        # An unchanged plan keeps its σ. A changed one gets a new σ, unless so little is left that the noise
        # would drown the remaining steps: then it is better to take fewer.
        sigma, old_rate, _ = own_steps[-1]
        largest_sigma = 2 * sigma * max(1, rate / old_rate)
        if wanted and not 0.99 * target <= spent(sigma) <= target and spent(largest_sigma) <= target:
            sigma = accounting.calibrate(target, delta, rate, wanted, so_far)
    elif sigma is None and spent(0, steps=0) < 0.98 * target:  # a new run, with at least 2% of the budget left
        return accounting.calibrate(target, delta, rate, wanted, so_far), wanted
    if sigma is not None:
        allowed = accounting.steps_within(target, delta, (sigma, rate, wanted), so_far)
    if sigma is None or (wanted and not allowed):
        raise ValueError(
            f"The privacy budget allows no step: ε = {rounded_up(spent(0, steps=0))} is spent, and one more step "
            f"would pass {name}={target:g}. Raise {name}"
            + (" or noise_multiplier." if name == "target_epsilon" else f". {_CAP_COUNTS}")
        )
    return float(sigma), allowed


def evaluation_allowance(
    epsilon: float, delta: float, planned: int, history: Sequence[accounting.Steps]
) -> tuple[float, int]:
    """σ for each of `planned` private evaluations that share `epsilon`, and how many more can follow `history`."""
    sigma = accounting.calibrate(epsilon, delta, 1.0, planned)
    # Without sampling, releases cost together what one costs at σ⁻² = Σ σᵢ⁻².
    spent = sum(count * (sigma / earlier) ** 2 for earlier, _, count in history)
    return sigma, max(0, math.floor(planned - spent + 1e-9))
