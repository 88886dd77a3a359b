"""ε on the progress bar."""

import sys
import time
from collections.abc import Callable

from transformers import ProgressCallback, TrainerState
from transformers.trainer_callback import CallbackHandler

from ..notices import printable, rounded_up


class EpsilonOnBar:
    """Shows an ε on the progress bar that is never behind the run.

    Where steps are quick beside the accountant, it is the ε of some steps ahead, and is shown as a bound.
    """

    _ACCOUNTING_SHARE = 0.01  # of the run's time

    def __init__(self, handler: CallbackHandler, epsilon_after: Callable[[int], float], step: int) -> None:
        self._handler = handler
        self._epsilon_after = epsilon_after
        self._first = step
        self._began = time.perf_counter()
        self._epsilon = 0.0
        self._holds_until = step
        self._cost = 0.0

    def update(self, state: TrainerState) -> None:
        step = state.global_step
        bars = [
            each.training_bar
            for each in self._handler.callbacks
            if isinstance(each, ProgressCallback) and each.training_bar is not None
        ]
        if bars and step > self._holds_until:
            start = time.perf_counter()
            step_time = (start - self._began) / (step - self._first)
            ahead = max(0, min(state.max_steps - step, int(self._cost / self._ACCOUNTING_SHARE / step_time)))
            self._epsilon = self._epsilon_after(ahead)
            self._holds_until = step + ahead
            self._cost = time.perf_counter() - start
        for bar in bars:
            sign = "=" if step == self._holds_until else "≤"
            bar.set_postfix_str(printable(f"ε{sign}{rounded_up(self._epsilon)}", sys.stderr))
