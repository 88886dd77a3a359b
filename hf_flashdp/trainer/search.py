"""A hyperparameter search under one budget: each trial is a private run, and all of them are in the total.

Totals compose for a schedule that is fixed in advance. So the trials and one final run share σ, q and their length.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from transformers.trainer_utils import default_compute_objective

from ..arguments import PrivacyArguments
from ..core.ledger import Ledger
from ..core.plan import Plan, Sampling
from ..notices import counted, rounded_up, say
from ..parallel import world

Space = Callable[[Any], dict[str, Any]]
_FIXED = ("per_device_train_batch_size", "gradient_accumulation_steps", "max_steps", "num_train_epochs")
_OUR_KEYS = ("epsilon", "_std", "private_loss", "preparation_time")  # the last, since DPTrainer prepares no model


def refuse_unsafe(backend: object, n_jobs: object, n_trials: object, model_init: object) -> None:
    if getattr(backend, "value", backend) not in (None, "optuna") or n_jobs != 1:
        raise ValueError(
            "A private search runs its trials one after another, so that one account counts them all. "
            "Use backend='optuna', without n_jobs."
        )
    if model_init is None or not (isinstance(n_trials, int) and n_trials > 0):
        raise ValueError("hyperparameter_search needs model_init, and n_trials as a count: each trial costs ε.")


def shared_plan(
    privacy: PrivacyArguments, sampling: Sampling, unit: str, steps: int, runs: int, ledger: Ledger
) -> Plan:
    """Return the plan of each of `runs` equal runs. `target_epsilon` is each one's; `max_total_epsilon` covers all."""
    if privacy.target_epsilon is not None:
        one = world.from_first(lambda: Plan.derive(privacy, sampling, unit, steps))
        privacy = dataclasses.replace(privacy, target_epsilon=None, noise_multiplier=one.noise_multiplier)
    what = f"{counted(runs - 1, 'trial')} and one final run"
    try:
        every = world.from_first(lambda: Plan.derive(privacy, sampling, unit, runs * steps, ledger))
    except ValueError as error:
        raise ValueError(f"{what} do not fit in the privacy budget. {error}") from None
    if (total := every.total_at_the_end(ledger).epsilon) is not None:
        say(f"{what} will bring the total to ε = {rounded_up(total)}.")
    return dataclasses.replace(every, steps=range(steps))


def settings_under(shared: Plan, privacy: PrivacyArguments, sampling: Sampling, steps: int) -> PrivacyArguments:
    """Return the privacy settings of a trial or of the final run, which must match the shared plan."""
    if (sampling, steps) != (shared.sampling, len(shared.steps)):
        raise ValueError(
            "The run after a search must have the trials' data, batch size and length, or the total ε would not "
            "hold. Restore them: only settings such as the learning rate may follow from the search."
        )
    return dataclasses.replace(privacy, noise_multiplier=shared.noise_multiplier)


def suggest(space: Space | None, ledger: Ledger, trial: Any) -> dict[str, Any]:
    """Return a trial's settings, unless they would void the total. By default only the learning rate is searched."""
    if sum(earlier.state.name in ("COMPLETE", "PRUNED") for earlier in trial.study.trials) > len(ledger.of("training")):
        raise ValueError(
            "This study has earlier trials that the total would not count. Go on in the output_dir that they used, "
            "name it in earlier_runs, or begin a new study."
        )
    values = space(trial) if space else {"learning_rate": trial.suggest_float("learning_rate", 1e-4, 1e-2, log=True)}
    if fixed := [key for key in values if key in _FIXED or key in PrivacyArguments.__dataclass_fields__]:
        raise ValueError(
            f"The search space has {', '.join(fixed)}, but the total ε holds only if the privacy settings, the "
            "batch size and the length are fixed beforehand. Take them out of the space."
        )
    return values


def objective(metrics: dict[str, float]) -> float:
    """Return Trainer's default objective without our own figures. It sums all metrics but the loss, and would add ε."""
    return default_compute_objective({key: value for key, value in metrics.items() if not key.endswith(_OUR_KEYS)})
