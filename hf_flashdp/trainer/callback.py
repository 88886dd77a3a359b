"""Ties the private session to Trainer's events."""

from collections.abc import Callable
from dataclasses import dataclass

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_callback import CallbackHandler

from ..mechanism.session import Session
from ..notices import say
from .progress import EpsilonOnBar


@dataclass(frozen=True)
class Connection:
    """What the callback needs of its trainer."""

    state: Callable[[], TrainerState]
    begin: Callable[[], Session]
    end: Callable[[], None]
    epsilon_after: Callable[[int], float]
    handler: CallbackHandler


class DPCallback(TrainerCallback):
    """Patches the model for the length of training, shows ε, and stops before the budget would be passed.

    `DPTrainer` adds it. A callback alone cannot make training private, so on a plain `Trainer` it refuses to run.
    """

    connection: Connection | None = None
    _session: Session | None = None

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if self.connection is None or state is not self.connection.state():
            raise ValueError(
                "DPCallback cannot make a plain Trainer private: sampling, loss and noise all have to change. "
                "Use DPTrainer, which adds the callback itself."
            )
        self._session = self.connection.begin()
        self._counted = self._session.step.ledger.steps
        self._bar = EpsilonOnBar(self.connection.handler, self.connection.epsilon_after, state.global_step)

    def on_pre_optimizer_step(self, *_: object, **__: object) -> None:
        self._counted += 1
        if self._session is None or self._counted != self._session.step.ledger.steps:
            raise RuntimeError(
                "Cannot train privately: an optimizer step did not follow exactly one private step. "
                "An override of training_step must call super().training_step once."
            )

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        if self._session and self._session.is_exhausted and state.global_step < state.max_steps:
            say(f"stopping at step {state.global_step} of {state.max_steps}: one more would pass the privacy budget.")
            control.should_training_stop = True
            control.should_save = control.should_save or args.save_strategy != "no"
        self._bar.update(state)

    def on_train_end(self, *_: object, **__: object) -> None:
        self._session = None
        if self.connection:
            self.connection.end()
