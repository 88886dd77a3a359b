"""Public data is evaluated as usual, private data with noise, and training data never without."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from transformers import TrainingArguments

from ..arguments import PrivacyArguments
from ..core.ledger import Charge
from ..core.plan import Sampling
from ..core.units import Indexed, Units, unit_name
from ..notices import say
from ..run.scope import private_scope
from .overlap import FEW_SHARED, Overlap, Shared

RAW = "see the evaluation data without noise, and private_eval_epsilon says that it is private"
SPENT = "private_eval_epsilon is spent, so training goes on without this evaluation."
_TELLING_DIFFERENCE = (0.05, 0.02)  # between two checkpoints: of a loss, and of an accuracy


def by_prefix(dataset: Any, prefix: str = "") -> dict[str, Indexed]:
    if isinstance(dataset, dict):
        return {f"{prefix}_{name}": rows for name, rows in dataset.items()}
    return {} if dataset is None else {prefix: dataset}


def scheduled(args: TrainingArguments, sampling: Sampling) -> int:
    """Return how many evaluations Trainer's arguments schedule for one run."""
    steps = sampling.planned_steps(args.max_steps, args.num_train_epochs)
    every = sampling.steps_per_epoch if args.eval_strategy == "epoch" else args.eval_steps or args.logging_steps
    during = 0 if args.eval_strategy == "no" else math.ceil(steps / math.ceil(every * steps if every < 1 else every))
    return during + bool(args.eval_on_start)


def refuse_raw_metrics(compute_metrics: object, best: str | None, has_accuracy: bool) -> None:
    """Refuse metrics that a private evaluation cannot give. `best` is `metric_for_best_model`."""
    if compute_metrics is not None:
        raise ValueError(
            f"compute_metrics would {RAW}. Leave it out: loss, accuracy, precision and recall are built in."
        )
    if best and not best.endswith(names := ("loss", "accuracy") if has_accuracy else ("loss",)):
        raise ValueError(
            f"A private evaluation gives only {' and '.join(names)} to choose by. Change metric_for_best_model."
        )


class EvaluationChecks:
    """Compares evaluation data with the training data, and says each thing once."""

    def __init__(self) -> None:
        self._overlap = Overlap()
        self._said = set[str]()

    def forget_comparisons(self) -> None:
        """The training rows may have been edited since they were compared."""
        self._overlap = Overlap()

    def charge_for(self, charge: Charge, rows: Indexed, training: Indexed, units: Units) -> Charge:
        """Return a private evaluation's charge, marked with the data that it is spent on.

        That is the training data if over a tenth of the rows, or of their ids, are shared with it.
        """
        with private_scope():
            is_training = (
                units.share_of(rows) > 0.1 or self._overlap.between(rows, training, units.column) == Shared.MANY
            )
        unit = unit_name(training if is_training else rows, units.column)
        return replace(charge, kind="training evaluation" if is_training else "evaluation", unit=unit)

    def refuse_training_rows(
        self, dataset: object, training: Indexed | None, units: Callable[[], Units], privacy: PrivacyArguments
    ) -> None:
        """Refuse to evaluate without noise on data that shares many training rows, and warn if it shares a few."""
        if training is None or privacy.eval_data_is_public or privacy.log_raw_train_metrics:
            return
        with private_scope():
            for rows in by_prefix(dataset).values():
                if (shared := self._overlap.between(rows, training, privacy.privacy_unit_column)) == Shared.MANY:
                    raise ValueError(
                        "Cannot evaluate: the evaluation data is the training dataset, or shares over a tenth of its "
                        "rows with it, and evaluation results are released without noise. Evaluate on other, public "
                        "data; or set private_eval_epsilon to add noise; or, if the evaluation data is public and "
                        "short rows only happen to be equal, set eval_data_is_public."
                    )
                if shared:
                    self._say_once(FEW_SHARED)
                if hasattr(rows, "__len__") and units().share_of(rows):
                    self._say_once(
                        "some evaluation rows have the id of a training unit. They are taken to be public: if they "
                        "are that person's private rows, set private_eval_epsilon."
                    )

    def tell_if_noise_decides(self, metrics: Mapping[str, float], best: str | None) -> None:
        """Warn if noise swamps the figure that best-model selection and early stopping compare."""
        name = f"eval_{(best or '').removeprefix('eval_')}"
        if (std := metrics.get(f"{name}_std", 0)) > _TELLING_DIFFERENCE[name.endswith("accuracy")]:
            self._say_once(
                f"the noise on {name} has a standard deviation of {std:.2g}, which will drown the differences that "
                "pick the best model or stop early. Evaluate less often or on more units, or keep the last model."
            )

    def _say_once(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            say(notice)
