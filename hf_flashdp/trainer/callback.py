"""Ties the private run to Trainer's events."""

import signal
from collections.abc import Callable

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_callback import CallbackHandler

from ..notices import say
from ..parallel import world
from ..run.run import Run
from .epsilon_bar import EpsilonOnBar
from .interrupts import Interrupts

Begin = Callable[[TrainerState], tuple[Run, CallbackHandler] | None]  # None for another trainer's state


class DPCallback(TrainerCallback):
    """Begins and ends the private run, shows ε, and stops before the budget would be passed.

    After Ctrl-C or SIGTERM it lets the step finish, and saves a checkpoint before the signal takes effect.

    `DPTrainer` adds it. A callback alone cannot make training private, so on a plain `Trainer` it refuses to run.

    Args:
        begin: opens the run as training begins. `DPTrainer` supplies it, so leave it out.

    Raises:
        ValueError: as training begins, if the trainer is not the `DPTrainer` that added it.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = DPTrainer(model, args, train_dataset=dataset, privacy_args=privacy)
        assert any(isinstance(each, DPCallback) for each in trainer.callback_handler.callbacks)
    """

    def __init__(self, begin: Begin = lambda _: None) -> None:
        self._begin = begin

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if not (begun := self._begin(state)):
            raise ValueError(
                "DPCallback cannot make a plain Trainer private: sampling, loss and noise all have to change. "
                "Use DPTrainer, which adds the callback itself."
            )
        self._run, handler = begun
        self._steps_left = self._run.steps_left
        self._bar = EpsilonOnBar(handler, self._run.running.after, state.global_step)
        signals = [signal.SIGINT] if getattr(args, "enable_jit_checkpoint", False) else [signal.SIGINT, signal.SIGTERM]
        self._interrupts = self._run.while_open(Interrupts(signals if args.save_strategy != "no" else ()))
        self._is_interrupted = False

    def on_pre_optimizer_step(self, *_: object, **__: object) -> None:
        self._steps_left -= 1
        if self._steps_left != self._run.steps_left:
            raise RuntimeError(
                "Cannot train privately: an optimizer step did not follow exactly one private step. "
                "An override of training_step must call super().training_step once."
            )

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        if not self._run.steps_left and state.global_step < state.max_steps:
            say(f"stopping at step {state.global_step} of {state.max_steps}: one more would pass the privacy budget.")
            control.should_training_stop = True
            control.should_save |= args.save_strategy != "no"
        self._is_interrupted = self._interrupts.has_reached_any_process()
        control.should_save |= self._is_interrupted
        self._bar.update(state)

    def on_save(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if self._is_interrupted:
            say(
                f"interrupted after step {state.global_step}, which is saved in {args.output_dir}. To go on, run the "
                "same again with --resume_from_checkpoint true, or in Python train(resume_from_checkpoint=True)."
            )
            world.barrier()  # a launcher kills the other processes as soon as one has ended
            self._is_interrupted = False
            self._interrupts.deliver()

    def on_train_end(self, *_: object, **__: object) -> None:
        self._run.close()
