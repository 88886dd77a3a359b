"""The rule behind automatic settings. It reads public quantities alone, so it costs no ε.

`auto_settings`, `recommended_settings`, `budget` and the advice all take their numbers from here. docs/tuning.md has
the evidence for each.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ..arguments import PrivacyArguments
from ..core.plan import Sampling

USUAL_EPSILON = 8.0  # most of the evidence is from here. It also stands in where only σ is given
_WANTED_DRAWS = 100_000
_MOST_EPOCHS = 10
_USUAL_STEPS = 128
_USUAL_PARAMETERS = 82_000_000  # distilgpt2's
_RATES = {"head": 5e-2, "adapter": 8e-3, "all": 1e-3}  # at the usual ε, steps and size


class Learner(NamedTuple):
    """What the rule needs to know of a model."""

    parameters: int  # all of them, frozen or not
    trains: Literal["head", "adapter", "all"]
    is_classifier: bool = False


def epsilon_of(privacy: PrivacyArguments) -> float:
    return privacy.target_epsilon or privacy.max_total_epsilon or USUAL_EPSILON


def epochs_for(population: int) -> int:
    """Return the number of epochs for a run whose length the user has not set."""
    return min(_MOST_EPOCHS, math.ceil(_WANTED_DRAWS / population))


def batch_for(population: int, epochs: float) -> int:
    """Return the batch size: a power of two near 2 √(N × epochs).

    So a longer run has both less noise in a step, and more steps.
    """
    return _power_of_two(2 * math.sqrt(population * epochs), population)


def draws_for(population: int, given: Mapping[str, Any]) -> float:
    """Return about how many units the run will draw in all, at the automatic batch size."""
    if (steps := given.get("max_steps", -1)) > 0:
        return steps * _batch_for_steps(population, steps)
    return population * given.get("num_train_epochs", epochs_for(population))


def _batch_for_steps(population: int, steps: int) -> int:
    """`batch_for`, solved for a number of steps."""
    return _power_of_two(min(4 * steps, 1024), population)


def _power_of_two(size: float, most: int) -> int:
    return 2 ** min(round(math.log2(max(1, size))), int(math.log2(most)))


def rate_for(learner: Learner, steps: int, epsilon: float) -> float:
    """AdamW's first rate, from which it falls to zero in a straight line."""
    rate = _RATES[learner.trains] * min(1, epsilon / USUAL_EPSILON) ** 0.25
    # Noise moves a weight by about rate × √steps. A short run can afford a higher rate, and a new head needs it.
    needs_it = learner.trains == "head" or (learner.trains == "adapter" and learner.is_classifier)
    rate *= math.sqrt(_USUAL_STEPS / max(steps, 32 if needs_it else _USUAL_STEPS))
    if learner.trains != "head":
        rate *= math.sqrt(_USUAL_PARAMETERS / max(learner.parameters, _USUAL_PARAMETERS))
        rate *= 0.5 if learner.is_classifier else 1
    return float(f"{rate:.2g}")


def training_settings(
    learner: Learner, population: int, epsilon: float, replicas: int, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Keywords of `TrainingArguments` that `given` lacks, chosen to suit those that it has."""
    chosen: dict[str, Any] = {}
    max_steps = given.get("max_steps", -1)
    epochs = given.get("num_train_epochs", epochs_for(population))
    if max_steps > 0:
        batch = _batch_for_steps(population, max_steps)
    elif epochs > 0:
        batch = batch_for(population, epochs)
        chosen["num_train_epochs"] = epochs
    else:
        raise ValueError(f"num_train_epochs must be above 0, not {epochs}.")

    # The size of a pass bears on memory alone. The number of passes makes up the batch.
    largest_pass = 4 if learner.parameters > 1e9 else 32 if learner.is_classifier else 16
    share = batch // replicas // max(1, given.get("gradient_accumulation_steps", 1))
    rows = given.get("per_device_train_batch_size", max(1, min(largest_pass, share)))
    passes = given.get("gradient_accumulation_steps", max(1, share // max(1, rows)))
    steps = Sampling(population, rows * passes * replicas).planned_steps(max_steps, epochs)

    log_every = given.get("logging_steps", max(1, steps // 12))
    evaluate_every = given.get("eval_steps", log_every)
    chosen |= {
        "per_device_train_batch_size": rows,
        "gradient_accumulation_steps": passes,
        "learning_rate": rate_for(learner, steps, epsilon),
        "lr_scheduler_type": "linear",
        "warmup_steps": 0 if learner.trains == "head" else steps // 32,
        "logging_steps": log_every,
        "save_steps": evaluate_every if given.get("load_best_model_at_end") else max(1, steps // 4),
        "save_total_limit": 2,
    }
    return {key: value for key, value in chosen.items() if key not in given}
