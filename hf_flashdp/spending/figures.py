"""The figures that a statement gives. The spent ones are derived from a ledger, in one place."""

from dataclasses import dataclass, field, replace

from ..core import accounting
from ..core.ledger import Ledger
from ..core.plan import STATISTIC_SHARE, Plan

ENTRY_KEYS = ("noise_multiplier", "sampling_rate", "steps")
_MARKS = ("insecure_seed", "log_raw_train_metrics", "records_are_independent")


@dataclass(frozen=True)
class Figures:
    """The numbers and settings that a privacy statement gives.

    `epsilon` covers this run's `history`, and `total_epsilon` every private run that the weights depend on.
    `noise_multiplier` and `sampling_rate` are the latest steps'. The defaults are those of a run that took no steps.
    """

    epsilon: float = 0.0
    delta: float = 1e-5
    noise_multiplier: float = 0.0
    sampling_rate: float = 1.0
    steps: int = 0
    accountant: str = "none"
    history: list[dict[str, float]] = field(default_factory=list)
    target_epsilon: float | None = None
    unit: str = "unknown"
    dataset_size: int = 0
    expected_batch_size: int = 0
    per_sample_max_grad_norm: float = 0.0
    clipping: str = "none"
    clipping_function: str = "none"
    gradient_noise_multiplier: float = 0.0  # above `noise_multiplier` when statistics share the budget
    also_released: list[str] = field(default_factory=list)
    insecure_seed: bool = False
    log_raw_train_metrics: bool = False
    starting_model_epsilon: float | None = None
    total_epsilon: float | None = None
    total_delta: float | None = None
    total_history: list[dict[str, float]] = field(default_factory=list)
    why_no_total: str | None = None
    eval_epsilon: float | None = None
    eval_delta: float | None = None
    why_no_eval_total: str | None = None
    records_are_independent: bool = False
    label_counts: int = 0  # how many steps of `total_history` are noised counts of labels
    threshold_delta: float = 0.0  # the part of `total_delta` that paid for finding the labels
    training_evaluations: int = 0  # how many steps of `total_history` are private evaluations on training rows
    weights_changed: bool = False  # outside a private run. ε then holds only if the change saw no private data

    @staticmethod
    def of(plan: Plan) -> "Figures":
        """The plan's settings, with nothing spent."""
        privacy = plan.privacy
        extras = {"adaptive clipping counts": privacy.clipping == "adaptive", "training loss": privacy.log_private_loss}
        return Figures(
            target_epsilon=privacy.target_epsilon and float(privacy.target_epsilon),
            dataset_size=plan.sampling.population,
            expected_batch_size=plan.sampling.batch_size,
            per_sample_max_grad_norm=float(privacy.per_sample_max_grad_norm),
            clipping=privacy.clipping,
            clipping_function=privacy.clipping_function,
            also_released=[name for name, is_on in extras.items() if is_on],
            eval_delta=plan.delta if privacy.private_eval_epsilon else None,
            **{key: getattr(plan.step, key) for key in ("delta", "unit", "noise_multiplier", "sampling_rate", *_MARKS)},
        )

    def covering(self, ledger: Ledger) -> "Figures":
        """These settings, with all that `ledger` has spent."""
        own = ledger.own("training")
        counted = ledger.of_training_data
        spent = accounting.bound(own.entries, self.delta)
        total = counted.total(self.delta)
        sigma, rate = own.entries[-1][:2] if own else (self.noise_multiplier, self.sampling_rate)
        evaluations = ledger.of("evaluation", "training evaluation")
        eval_delta = min((charge.delta or self.delta for charge in evaluations), default=self.eval_delta)
        eval_epsilon, why_no_eval_total = evaluations.total(eval_delta) if eval_delta else (None, None)
        return replace(
            self,
            epsilon=spent.epsilon,
            noise_multiplier=sigma,
            sampling_rate=rate,
            steps=ledger.steps_taken,
            accountant=spent.accountant,
            history=listed(own),
            unit=(own.units or counted.units or [self.unit])[-1],
            gradient_noise_multiplier=sigma / (1 - len(self.also_released) * STATISTIC_SHARE) ** 0.5,
            total_epsilon=total.epsilon,
            total_delta=None if total.epsilon is None else self.delta,
            total_history=listed(counted),
            why_no_total=total.why_none,
            eval_epsilon=eval_epsilon,
            eval_delta=None if eval_epsilon is None else eval_delta,
            why_no_eval_total=why_no_eval_total,
            label_counts=sum(charge.is_label_count for charge in ledger),
            threshold_delta=ledger.threshold_delta,
            training_evaluations=len(ledger.of("training evaluation")),
            weights_changed=bool(ledger.of("change")),
            **{mark: any(getattr(each, mark) for each in (self, *ledger)) for mark in _MARKS},  # type: ignore[arg-type]
        )


def listed(ledger: Ledger) -> list[dict[str, float]]:
    """The ledger's entries, as reports and files give them."""
    return [dict(zip(ENTRY_KEYS, entry, strict=True)) for entry in ledger.entries]
