"""The privacy settings of a run."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

_CHOICES = {
    "clipping": ("per_layer", "adaptive", "flat"),
    "clipping_function": ("abadi", "automatic"),
    "dp_backend": ("auto", "triton", "torch", "reference"),
}


def option(default: object, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass
class PrivacyArguments:
    """The privacy settings of a run: its budget, what is protected, and how gradients are clipped.

    Give `target_epsilon`, `noise_multiplier` or `max_total_epsilon`, and pass the result to a trainer as
    `privacy_args`, or to `PrivateRun`. `HfArgumentParser` can read this class. Each field's `metadata["help"]` says
    what it does.

    Raises:
        ValueError: if no budget is given, a value is out of range, or two settings contradict each other.

    Example::

        per_row = PrivacyArguments(target_epsilon=8)
        per_person = PrivacyArguments(target_epsilon=3, privacy_unit_column="patient", max_records_per_unit=4)
    """

    target_epsilon: float | None = option(None, "The budget. The noise is calibrated to it for the planned steps.")
    noise_multiplier: float | None = option(None, "σ, given directly. With target_epsilon, training stops at it.")
    target_delta: float | None = option(None, "δ. The default is min(1e-5, 1/(10 N)).")
    per_sample_max_grad_norm: float = option(1.0, "C, the bound on one record's gradient for the whole model.")
    clipping: str = option("per_layer", "How layers share C: per_layer (equally), adaptive, or flat (one bound).")
    clipping_function: str = option("abadi", "abadi shrinks a gradient above its bound; automatic rescales all.")
    dp_backend: str = option("auto", "The code that clips: auto, triton, torch or reference.")
    privacy_unit_column: str | None = option(None, "Protect together all records with one value in this column.")
    max_records_per_unit: int | None = option(None, "The most records of one unit in a step.")
    insecure_seed: int | None = option(None, "Makes the run reproducible, and voids the guarantee.")
    log_raw_train_metrics: bool = option(False, "Log the training loss without noise, outside the guarantee.")
    log_private_loss: bool = option(False, "Log a clipped, noised training loss, charged to ε.")
    private_loss_bound: float = option(10.0, "Each record's loss is clamped to this in noised losses.")
    earlier_runs: list[str] | None = field(default=None, metadata={"help": "Folders of other runs, to count too."})
    private_eval_epsilon: float | None = option(None, "The evaluation data is private too: its evaluations' budget.")
    eval_data_is_public: bool = option(False, "Evaluation rows that are also training rows are public.")
    records_are_independent: bool = option(False, "Your word that your own modules and hooks keep records apart.")
    max_total_epsilon: float | None = option(None, "A cap on ε over all counted runs. Alone, it spends what is left.")

    def __post_init__(self) -> None:
        if self.target_epsilon is None and self.noise_multiplier is None and self.max_total_epsilon is None:
            raise ValueError("Neither target_epsilon nor noise_multiplier is set. Give one, such as target_epsilon=8.")
        budgets = ("target_epsilon", "max_total_epsilon", "private_eval_epsilon")
        for name in (*budgets, "per_sample_max_grad_norm", "private_loss_bound"):
            self._require(name, lambda value: 0 < value < math.inf, "a finite number above 0")
        self._require("noise_multiplier", lambda value: 0 <= value < math.inf, "a finite number, 0 or more")
        self._require("target_delta", lambda value: 0 < value < 1, "between 0 and 1, and well below 1/N")
        self._require("max_records_per_unit", lambda value: isinstance(value, int) and value > 0, "a count, 1 or more")
        for name, choices in _CHOICES.items():
            if (choice := str(getattr(self, name)).lower()) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
            setattr(self, name, choice)
        for name in ("log_raw_train_metrics", "log_private_loss", "eval_data_is_public", "records_are_independent"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.insecure_seed, bool):
            raise ValueError("insecure_seed must be a whole number, or None for secret randomness.")
        if (self.privacy_unit_column is None) != (self.max_records_per_unit is None):
            raise ValueError("User-level privacy needs both privacy_unit_column and max_records_per_unit. Set both.")
        if self.eval_data_is_public and self.private_eval_epsilon is not None:
            raise ValueError("eval_data_is_public and private_eval_epsilon contradict each other. Set one.")
        if (folders := self.earlier_runs) is not None:
            is_one = isinstance(folders, str | os.PathLike) or not hasattr(folders, "__iter__")
            listed = [folders] if is_one else list(folders)
            if not all(isinstance(folder, str | os.PathLike) for folder in listed):
                raise ValueError(f"earlier_runs must be a list of folders, not {folders!r}.")
            self.earlier_runs = [str(folder) for folder in listed]

    def _require(self, name: str, holds: Callable[..., bool], what: str) -> None:
        value = getattr(self, name)
        if value is None and self.__dataclass_fields__[name].default is None:
            return
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not holds(value):
            raise ValueError(f"{name} must be {what}, not {value!r}.")
