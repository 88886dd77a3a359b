"""`recommended_settings`: the rule of `report/settings.py`, for a model that the user has built."""

import math
import os
from typing import Any

from torch import nn

from ..report import settings
from ..run.advising import learner_of


def recommended_settings(
    model: nn.Module, *, num_records: int, target_epsilon: float, num_processes: int | None = None, **given: Any
) -> dict[str, Any]:
    """Keywords for `TrainingArguments` with which a first private run should learn well.

    They are the batch, length, learning rate and schedule that the command's `auto_settings` would choose, and how
    often to log and save. No data is read, so this costs no ε. Use them with `per_sample_max_grad_norm=0.1`.

    Args:
        model: as it will be trained, with any adapter in place and any layers frozen.
        num_records: N. With `privacy_unit_column`, the number of units.
        target_epsilon: the budget.
        num_processes: how many share a batch. The default is the launch's number.
        **given: keywords of `TrainingArguments` to keep. Limit the cost with `num_train_epochs`.

    Returns:
        `given`, and the choices that suit it.

    Example::

        chosen = recommended_settings(model, num_records=len(dataset), target_epsilon=3, num_train_epochs=2)
        args = TrainingArguments("runs/notes", **chosen)
    """
    replicas = int(os.environ.get("WORLD_SIZE", 1)) if num_processes is None else num_processes
    for name, value in ("num_records", num_records), ("target_epsilon", target_epsilon), ("num_processes", replicas):
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return given | settings.training_settings(learner_of(model), num_records, target_epsilon, replicas, given)
