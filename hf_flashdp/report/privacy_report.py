"""The privacy report: what is guaranteed, in fields and in words."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.accounting import Steps
from ..notices import counted, printable, rounded_up
from ..spending.figures import Figures
from ..spending.storage import Statement
from . import attacks

_OTHER_RUNS = "other runs on the same data, such as a hyperparameter search, unless earlier_runs names them"
_PUBLIC_EVALUATION = (
    "the number of units, N; the evaluation data, which is taken to be public, and any training rows that it repeats"
)
_PRIVATE_EVALUATION = "the number of units, N, and of evaluation units; any data that was evaluated without noise"
CHANGED = "the weights were changed after the private run. ε holds only if that change saw no private data"
_ALWAYS = (
    "whatever the model has seen outside private training, before or after; the time and memory that training took"
)


@dataclass(frozen=True)
class PrivacyReport(Figures):
    """The figures of a guarantee, with what they mean for an attacker. `print` gives them in words."""

    @classmethod
    def of_statement(cls, statement: Statement) -> "PrivacyReport":
        return cls(**vars(statement.figures))

    @property
    def attack_advantage(self) -> float | None:
        """A bound on any membership attack's true positive rate less its false positive rate. None with no total."""
        return None if self.total_epsilon is None else min(1, attacks.advantage(self._all_steps) + self.threshold_delta)

    def attack_true_positive_rate(self, false_positive_rate: ArrayLike) -> float | NDArray[np.float64] | None:
        """A bound on the share of members that an attack finds, if it flags this share of non-members.

        An array of rates gives an array of bounds.
        """
        if self.total_epsilon is None:
            return None
        rates = np.asarray(getattr(false_positive_rate, "tolist", lambda: false_positive_rate)(), np.float64)
        bounds = [self._found_at(rate) for rate in rates.flat]
        return np.reshape(bounds, rates.shape) if rates.ndim else bounds[0]

    def _found_at(self, false_positive_rate: float) -> float:
        """Return the bound on the true positive rate at one false positive rate.

        With or without the unit, an attacker sees only the steps, except in an event of probability `threshold_delta`.
        Both rates are adjusted for that event.
        """
        attacks.true_positive_rate((), false_positive_rate)  # validates
        rate = min(1, false_positive_rate / (1 - self.threshold_delta))
        return min(1, attacks.true_positive_rate(self._all_steps, rate) + self.threshold_delta)

    def percent_found(self, percent_flagged: float) -> str:
        """`attack_true_positive_rate` from one percentage to another, rounded up. The report must have a total."""
        return rounded_up(100 * self._found_at(percent_flagged / 100), 3) + "%"

    @property
    def _all_steps(self) -> list[Steps]:
        return steps_in(self.total_history)

    def facts(self) -> list[tuple[str, str]]:
        """The statement's lines, each with its heading."""
        facts = [("Unit", self.unit), ("Adjacency", "adding or removing one unit")]
        if self.total_epsilon and math.isfinite(self.total_epsilon):
            test = "any test that wrongly flags 1% of the units that were not trained on"
            facts.append(("Meaning", f"{test} finds at most {self.percent_found(1)} of those that were"))
        releases = self.label_counts + self.training_evaluations
        if others := sum(steps for _, _, steps in self._all_steps) - self.steps - releases:
            counts = "which the total counts" if self.total_epsilon is not None else "which this run's ε leaves out"
            facts.append(("Earlier runs", f"{counted(others, 'step')}, {counts}"))
        if self.label_counts:
            what = "of noised counts of labels or of columns' values, which the total includes"
            facts.append(("Counts", f"{counted(self.label_counts, 'release')} {what}"))
        if self.training_evaluations:
            evaluations = counted(self.training_evaluations, "private evaluation")
            facts.append(("Training rows", f"{evaluations} ran on them, which the total includes"))
        if others or releases or self.total_epsilon is None:
            facts.append(("This run", _guarantee(self.epsilon, self.delta) if self.steps else "no steps"))
        if self.steps or (self.dataset_size and not others):
            facts += self._mechanism()
        if self.eval_epsilon is not None and self.eval_delta is not None:
            both = "for a person who is in both sets, training and evaluation, add the two ε, and the two δ"
            facts.append(("Evaluation", f"{_guarantee(self.eval_epsilon, self.eval_delta)} on its data; {both}"))
        elif self.why_no_eval_total:
            facts.append(("Evaluation", f"private, but with no total: {self.why_no_eval_total}"))
        public = _PUBLIC_EVALUATION if self.eval_delta is None else _PRIVATE_EVALUATION
        facts.append(("Not covered", f"{_OTHER_RUNS}; {public}; {_ALWAYS}"))
        if self.starting_model_epsilon is not None:
            facts.append(("Note", adds_up(self.starting_model_epsilon)))
        if self.records_are_independent:
            facts.append(("Assumed", "records_are_independent was set: the user's code is trusted not to mix records"))
        if self.weights_changed:
            facts.append(("WARNING", CHANGED))
        if self.insecure_seed:
            facts.append(("WARNING", "insecure_seed was set: whoever knows it can remove the noise"))
        if self.log_raw_train_metrics:
            facts.append(("WARNING", "log_raw_train_metrics was set: logs and checkpoints hold raw, un-noised metrics"))
        return facts

    def _mechanism(self) -> list[tuple[str, str]]:
        batch = f"expected batch {self.expected_batch_size:,} of N = {self.dataset_size:,}"
        clipping = f"each unit's gradient is limited to a size of C = {self.per_sample_max_grad_norm:g}"
        facts = [
            ("Sampling", f"Poisson, q = {self.sampling_rate:.4g} ({batch}), {counted(self.steps, 'step')}"),
            ("Noise", f"Gaussian, σ = {self.noise_multiplier:.4g}, added after {clipping}"),
            ("Accountant", f"{self.accountant} (an upper bound)"),
        ]
        if len(self.history) > 1:
            parts = ("{steps} at σ = {noise_multiplier:.4g}, q = {sampling_rate:.4g}".format(**p) for p in self.history)
            facts.append(("Steps", "; ".join(parts)))
        if self.also_released:
            facts.append(("Also charged", ", ".join(self.also_released)))
        return facts

    def headline(self) -> str:
        if self.total_epsilon is None or self.total_delta is None:
            return f"No total ε can be stated for this model: {self.why_no_total}."
        if self.total_epsilon == math.inf:
            return "No privacy: ε = inf, because steps were taken without noise."
        return f"{_guarantee(self.total_epsilon, self.total_delta)}-differential privacy."

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        """Jupyter shows the statement, and not the fields."""
        printer.text(str(self))

    def __str__(self) -> str:
        lines = [self.headline(), *(f"  {name + ':':<14}{text}" for name, text in self.facts())]
        return printable("\n".join(lines), sys.stdout)


def steps_in(history: list[dict[str, float]]) -> list[Steps]:
    return [(each["noise_multiplier"], each["sampling_rate"], int(each["steps"])) for each in history]


def _guarantee(epsilon: float, delta: float) -> str:
    return f"(ε = {rounded_up(epsilon)}, δ = {rounded_up(delta, 3)})"


def adds_up(epsilon: float) -> str:
    start = "the starting model, or a model that it learns from,"
    return f"{start} was trained privately with ε = {rounded_up(epsilon)}, which adds up with this run's"
