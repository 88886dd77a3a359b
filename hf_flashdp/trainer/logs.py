"""What reaches Trainer's log, its callbacks and its trackers."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..notices import say
from .attributes import temporarily

_PLACEHOLDERS = ("loss", "train_loss", "total_flos")  # Trainer's figures, which are zero without raw metrics
_PUBLIC = ("grad_norm", "learning_rate", "epoch", "train_runtime", "train_samples_per_second", "train_steps_per_second")
_TRL_TALLIES = ("_metrics", "_total_train_tokens")


class LogFilter:
    """Drops whatever could be a raw figure of the records."""

    prefix = "eval"  # of the figures of the evaluation that is under way
    is_muted = False  # while the trainer's code sees a private record
    _has_dropped = False

    def drop_raw_figures(self, logs: dict[str, float], has_users_code: Callable[[], object]) -> None:
        """Remove from `logs` Trainer's placeholders and, if the user's code sees records, every unknown figure.

        The user's own loss or model may keep tallies that are logged later, under any name.
        """
        for key in _PLACEHOLDERS:
            logs.pop(key, None)
        unknown = [key for key in logs if key not in _PUBLIC and not key.startswith(("eval_", f"{self.prefix}_"))]
        if unknown and has_users_code():
            for key in unknown:
                del logs[key]
            if not self._has_dropped:
                self._has_dropped = True
                say(
                    "your code sees the records, so figures that it adds to the training log are dropped. "
                    "log_private_loss logs a noised loss, and log_raw_train_metrics allows all, outside the guarantee."
                )

    @contextlib.contextmanager
    def seeing_private_data(self, given: dict[str, Any], is_raw: bool) -> Iterator[None]:
        """Drop what the loss logs or tallies within the block, unless `is_raw`.

        Nothing is gathered across processes, as they draw unequal shares. `given` holds the trainer's attributes.
        """
        tallies = {key: copy.deepcopy(given[key]) for key in _TRL_TALLIES if key in given and not is_raw}
        history = given["state"].log_history
        with (
            temporarily(vars(given["state"]), log_history=history if is_raw else list(history)),
            temporarily(vars(self), is_muted=not is_raw),
            temporarily(given, current_gradient_accumulation_steps=1, **tallies),
            temporarily(vars(given["args"]), average_tokens_across_devices=False),
            temporarily(vars(given["accelerator"]), gather=_ungathered, gather_for_metrics=_ungathered),
        ):
            yield


def _ungathered(value: object, **_: object) -> object:
    return torch.atleast_1d(value.detach()) if isinstance(value, Tensor) else value
