"""`auto_settings`: the rule of `report/settings.py` applied to a recipe, with the choice of what trains."""

import copy
import dataclasses
from typing import Any, Literal

import torch
from transformers import PreTrainedConfig

from ..notices import say
from ..report import settings
from . import adapters, heads, models
from .options import Options
from .tasks import TASKS

# Both are of N × ε, which measures how much can be learnt through the noise.
_ENOUGH_FOR_A_CLASS = 5_000  # with less for each class, only the head trains
_RANKS = {16: 40_000, 8: 10_000, 4: 0}  # of an adapter that writes text, with the least for each
_DRAWS_FOR_AN_ADAPTER = 50_000  # in a shorter run, a classifier's head learns too little at an adapter's rate


def choices(
    options: Options, config: PreTrainedConfig, population: int, classes: int, processes: int, is_sharded: bool
) -> dict[str, Any]:
    """Values for the keys that the user left unset. The batch and the length do not depend on the classes."""
    if not options.task.is_automatic:
        return {}
    task = TASKS[options.task.task]
    epsilon = settings.epsilon_of(options.privacy)
    trains, chosen = _what_trains(options, config, population, classes, is_sharded)
    chosen["per_sample_max_grad_norm"] = 0.1
    if task.has_classes and trains == "adapter" and not is_sharded:
        chosen["clipping"] = "flat"  # equal bounds would leave the new head no more than any one adapter
    dropouts = [key for key, value in config.to_dict().items() if "drop" in key and isinstance(value, float) and value]
    if dropouts:
        chosen["config_overrides"] = ",".join(f"{key}=0.0" for key in dropouts)
    parameters = models.empty(copy.deepcopy(config), torch.float32, task).num_parameters()
    learner = settings.Learner(parameters, trains, task.has_classes)
    replicas = max(1, processes // max(1, options.model.pipeline_stages))
    chosen |= settings.training_settings(learner, population, epsilon, replicas, options.training)
    return {key: value for key, value in chosen.items() if key not in options.given}


def _what_trains(
    options: Options, config: PreTrainedConfig, population: int, classes: int, is_sharded: bool
) -> tuple[Literal["head", "adapter", "all"], dict[str, Any]]:
    model, task = options.model, options.task.task
    name = model.model_name_or_path
    signal = population * settings.epsilon_of(options.privacy)
    if model.lora_target_modules == heads.HEAD_ALONE:
        return "head", {}
    if model.lora_r or adapters.folders_of(name):
        return "adapter", {}
    if "lora_r" in options.given or not name or model.pipeline_stages > 1:
        return "all", {}
    if not TASKS[task].has_classes:
        return "adapter", {"lora_r": next(rank for rank, least in _RANKS.items() if signal >= least), "lora_alpha": 32}
    is_scarce = signal / classes < _ENOUGH_FOR_A_CLASS
    is_short = settings.draws_for(population, options.training) < _DRAWS_FOR_AN_ADAPTER
    wants_adapter = options.given & {"lora_alpha", "lora_target_modules"}
    if (is_scarce or is_short) and not wants_adapter and heads.can_read_the_mean(task, config, name, is_sharded):
        return "head", {"lora_target_modules": heads.HEAD_ALONE}
    return "adapter", {"lora_r": 8}


def applied(options: Options, chosen: dict[str, Any]) -> Options:
    rest = dict(chosen)
    model, privacy = (
        dataclasses.replace(part, **{key: rest.pop(key) for key in vars(part) if key in rest})
        for part in (options.model, options.privacy)
    )
    return options._replace(model=model, privacy=privacy, training=options.training | rest)  # type: ignore[arg-type]


def tell(chosen: dict[str, Any]) -> None:
    if chosen:
        say("auto_settings chose " + " ".join(f"--{key} {value}" for key, value in chosen.items()))
