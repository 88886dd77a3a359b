"""Ties the private session to Trainer's events."""

from typing import Any

from transformers import ProgressCallback, TrainerCallback

from ..notices import say
from ..spending.report import rounded_up


class DPCallback(TrainerCallback):
    """Patches the model for the length of training, shows ε, and stops before the budget would be passed.

    `DPTrainer` adds it. A callback alone cannot make training private, so on a plain `Trainer` it refuses to run.
    """

    _trainer: Any = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._trainer is None or state is not self._trainer.state:
            raise ValueError(
                "DPCallback cannot make a plain Trainer private: sampling, loss and noise all have to change. "
                "Use DPTrainer, which adds the callback itself."
            )
        self._trainer._begin_session()
        self._counted = self._trainer._account.ledger.steps

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._counted += 1
        if self._counted != self._trainer._account.ledger.steps:
            raise RuntimeError(
                "Cannot train privately: an optimizer step did not follow exactly one private step. "
                "An override of training_step must call super().training_step once."
            )

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._trainer._session.is_exhausted and state.global_step < state.max_steps:
            say(f"stopping at step {state.global_step} of {state.max_steps}: one more would pass the privacy budget.")
            control.should_training_stop = True
            control.should_save = control.should_save or args.save_strategy != "no"

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        for callback in self._trainer.callback_handler.callbacks if self._trainer else ():
            if isinstance(callback, ProgressCallback) and callback.training_bar is not None and "epsilon" in logs:
                callback.training_bar.set_postfix_str(f"ε={rounded_up(logs['epsilon'])}")

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._trainer._end_session()
