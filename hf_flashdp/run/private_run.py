"""`PrivateRun`: private training in any loop."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from .. import compat
from ..arguments import PrivacyArguments
from ..core.draws import Records
from ..core.plan import Sampling
from ..core.units import Indexed, Units
from ..losses.per_example import PerExampleLoss
from ..notices import counted, say
from ..parallel import world
from ..parallel.layout import Layout
from ..report.privacy_report import PrivacyReport
from ..spending.lock import locked
from ..spending.storage import Statement
from . import advising, loop_state, own_loop, refusals, saving
from .job import Job
from .run import Run
from .scope import private_scope


class PrivateRun:
    """DP-SGD in your own loop. Each turn leaves the noised mean of one Poisson draw's clipped gradients in `.grad`.

    For example::

        with PrivateRun(model, dataset, PrivacyArguments(target_epsilon=8), batch_size=512, steps=1000) as run:
            for _ in run:
                optimizer.step()
                optimizer.zero_grad()
        run.save_model("out")

    Entering the block checks the model. Iterating takes the steps, and gives `global_step` after each. Do not call
    `backward()`: the run has done so.

    Under `accelerate launch` or `torchrun` it is data parallel. Give every process the same rows, in one order.

    Args:
        model: any module, on the device that it is to train on.
        dataset: anything with a length and random access. A row is a record.
        privacy_args: the budget and how to clip.
        batch_size: B, the expected size of a draw over all processes.
        steps: the run's length. Give this or `epochs`.
        epochs: the run's length in epochs, each of ⌈N / B⌉ steps.
        micro_batch_size: the most records in one pass. It changes memory and speed, and not the result. The default is
            8, and up to 256 for a small model on records that are not texts.
        data_collator: makes a batch from a list of one row. The default is torch's, with lists of numbers made
            tensors. No column is dropped for you.
        compute_loss: `(model, batch) -> loss` for a batch of one record on the model's device, in place of
            `model(**batch).loss`.
        per_example_loss: `(outputs, labels) -> Tensor[batch]`, with the labels under "labels". Unlike `compute_loss`,
            it lets a listed model take padded batches.
        mixed_precision: "no", "bf16" or "fp16". The default is accelerate's setting.
        num_workers: processes that read the records.
        output_dir: the run's folder, for its checkpoints. The count of steps is written there before each turn.
        checkpointed: by name, what a checkpoint holds besides the weights: objects with a `state_dict`.
        resume_from_checkpoint: a checkpoint's folder, or True for the latest in `output_dir`.

    Raises:
        ValueError: a setting, the model, the dataset or the collator would void the guarantee. What shows only when
            the model is run is refused on entering the `with` block, or in a step.
    """

    def __init__(
        self,
        model: nn.Module,
        dataset: Indexed,
        privacy_args: PrivacyArguments,
        *,
        batch_size: int,
        steps: int | None = None,
        epochs: float | None = None,
        micro_batch_size: int | None = None,
        data_collator: own_loop.Collator | None = None,
        compute_loss: own_loop.ComputeLoss | None = None,
        per_example_loss: PerExampleLoss | None = None,
        mixed_precision: str | None = None,
        num_workers: int = 0,
        output_dir: str | Path | None = None,
        checkpointed: Mapping[str, Any] | None = None,
        resume_from_checkpoint: str | Path | bool | None = None,
    ) -> None:
        compat.verify("transformers")
        _refuse_bad_settings(
            privacy_args,
            steps,
            epochs,
            batch_size=batch_size,
            micro_batch_size=8 if micro_batch_size is None else micro_batch_size,
        )
        model = own_loop.plain_model(model)
        privacy = privacy_args
        if privacy.private_eval_epsilon:
            say("private_eval_epsilon is for DPTrainer. What a loop of your own evaluates is outside the guarantee.")
            privacy = dataclasses.replace(privacy, private_eval_epsilon=None)
        column = privacy_args.privacy_unit_column
        problems = refusals.dataset_problems(dataset, "dataset"), refusals.collator_problems(data_collator)
        refusals.refuse(*problems, refusals.model_problems(model))
        own_loop.join_launch(device := own_loop.device_of(model))
        with private_scope(privacy.log_raw_train_metrics):
            units = Units(dataset, column, privacy.max_records_per_unit)
        sampling = Sampling(units.count, int(batch_size))
        run = Run(Layout(device))
        refusals.warn_of_weak_settings(privacy, sampling)
        run.account.inherit(model)
        self._folder = None if output_dir is None else Path(output_dir)
        self._checkpointed = dict(checkpointed or {})
        records = Records(dataset, partial(own_loop.collated, data_collator, compute_loss is not None), units)
        length = sampling.planned_steps(int(steps or 0), epochs or 0)
        with world.held_by_first(locked(self._folder)):
            plan, checkpoint = run.prepare(
                privacy, records, sampling, length, self._folder, resume_from_checkpoint, loop_state.step_of
            )
            self._steps_before = (
                loop_state.restore(checkpoint, model, self._checkpointed, run.account) if checkpoint else 0
            )
        if len(plan.steps) < (wanted := length - self._steps_before):
            say(f"the run will stop after {len(plan.steps)} of {wanted} steps: one more would pass the privacy budget.")
        objective = own_loop.objective_of(model, compute_loss, per_example_loss)
        autocast = own_loop.autocast_of(mixed_precision)
        loading = {"num_workers": num_workers, "pin_memory": device.type == "cuda"}
        if micro_batch_size is None:
            with private_scope():
                micro_batch_size = own_loop.usual_micro_batch(model, records.first())
        self._job = Job(
            plan, model, records, objective, run.layout, run.account, int(micro_batch_size), autocast, loading
        )
        self._run = run
        self._advice_terms: dict[str, Any] = {
            "has_users_loss": bool(compute_loss or per_example_loss),
            "has_max_steps": steps is not None,
            "is_own_loop": True,
        }

    def __enter__(self) -> Self:
        if self._run.steps is not None:
            raise RuntimeError("This PrivateRun has been entered already. Use one `with` block at a time.")
        with contextlib.ExitStack() as held:
            held.enter_context(world.held_by_first(locked(self._folder)))
            held.callback(self._run.close)
            self._run.count_other_runs(self._job.plan.privacy, self._folder)  # one may have ended since
            self._run.open(self._job)
            advising.advise(self._job, self._steps_before, **self._advice_terms)
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def __len__(self) -> int:
        """The number of steps that are planned, without those before the checkpoint that was resumed."""
        return len(self._job.plan.steps)

    def __iter__(self) -> Iterator[int]:
        """Take the steps that are left, giving `global_step` after each. Only steps that are taken are charged."""
        if len(self) and not self.steps_left:
            raise ValueError(
                f"This run has taken its {counted(len(self), 'step')}. One loop covers all its epochs: give their "
                "number as epochs=, or make a new PrivateRun, whose cost adds to this one's."
            )
        weights = own_loop.glimpse_of_weights(self._job.model)
        last_idle_step = self.global_step + min(3, self.steps_left)  # a warm-up may begin with a rate of zero
        while self.steps_left:
            if self._run.steps is None:
                raise RuntimeError(
                    "A PrivateRun takes steps only inside its block: write `with PrivateRun(...) as run:`."
                )
            self._run.take_step()
            self._record_steps()
            yield self.global_step
            if self.global_step == last_idle_step and weights.equal(own_loop.glimpse_of_weights(self._job.model)):
                say(
                    "the weights have not changed since this loop began, and each turn spends budget. Call "
                    "optimizer.step() in every turn, before zero_grad(), with an optimizer of this very model."
                )

    @property
    def steps_left(self) -> int:
        """Of the `len(run)` steps that are planned, those not yet taken."""
        return self._job.plan.steps_left(self._run.ledger)

    @property
    def global_step(self) -> int:
        """The steps that these weights have taken in this run, with those before a resumed checkpoint."""
        return self._steps_before + len(self) - self.steps_left

    def take_logs(self) -> dict[str, float]:
        """The noised training loss over the steps since the last call, if `log_private_loss` is set.

        Returns:
            `private_loss`, and its noise's standard deviation as `private_loss_std`. Empty if `log_private_loss` is not
            set, or if no step was taken since.

        For example::

            for step in run:
                optimizer.step()
                if step % 100 == 0:
                    print(step, run.take_logs())
        """
        return self._run.take_logs()

    @property
    def raw_loss(self) -> Tensor | None:
        """The latest draw's mean loss without noise, which the guarantee does not cover.

        It is None unless `log_raw_train_metrics` is set.
        """
        return self._run.raw_loss

    def privacy_report(self) -> PrivacyReport:
        """The guarantee for the model as it is now.

        Returns:
            A `PrivacyReport` of the steps taken so far. Its total includes earlier private runs on these weights.

        For example::

            print(run.privacy_report().total_epsilon)
        """
        return PrivacyReport.of_statement(self._statement())

    def save_model(self, output_dir: str | Path | None = None) -> None:
        """Save the model with its privacy statement and its card. Call it on every process.

        The weights are written by `save_pretrained` if the model has it, and otherwise as `model.safetensors`.

        Args:
            output_dir: the folder to save in. The default is the run's `output_dir`.

        Raises:
            ValueError: no folder was given, or another run is using it. If it is in use, the model is first saved
                beside it, and the message says where.

        For example::

            run.save_model("out")
        """
        if (folder := output_dir or self._folder) is None:
            raise ValueError("save_model needs a folder. Pass one, or give PrivateRun an output_dir.")
        self._record_steps()
        model = self._job.model
        statement = self._statement()
        fill = partial(saving.write_model, model, statement.ledger, partial(loop_state.write_model, model), None)
        world.from_first(lambda: saving.save(Path(folder), statement, fill, model))

    def save_checkpoint(self) -> Path:
        """Save what resuming needs, in the run's `output_dir`. Call it on every process, after the optimizer's step.

        That is the trainable weights, the buffers, the objects in `checkpointed` and the privacy statement.

        Returns:
            The checkpoint's folder, `checkpoint-<global_step>`, which `resume_from_checkpoint` takes.

        Raises:
            ValueError: the run has no `output_dir`.

        For example::

            for step in run:
                optimizer.step()
                if step % 100 == 0:
                    run.save_checkpoint()
        """
        if self._folder is None:
            raise ValueError("A checkpoint needs the run's folder, where its steps are counted. Pass output_dir=.")
        self._record_steps()
        final = self._folder / f"checkpoint-{self.global_step}"
        is_first = world.rank() == 0
        fill = partial(loop_state.write_checkpoint, self._job.model, self._checkpointed, self.global_step)
        # On the other processes, `bool` stands for a function that writes nothing.
        saving.save_checkpoint(final, self._statement(), fill if is_first else bool, is_first)
        return final

    def _statement(self) -> Statement:
        return self._run.statement(self._job.plan, self._job.model)

    def _record_steps(self) -> None:
        """Write the count of steps to the run's folder, if it has one.

        The loop may release anything that it is given, so this comes first.
        """
        if world.rank() == 0:
            self._run.account.record(self._folder)


def _refuse_bad_settings(privacy: object, steps: object, epochs: object, **counts: object) -> None:
    if not isinstance(privacy, PrivacyArguments):
        raise ValueError("PrivateRun needs privacy_args, such as PrivacyArguments(target_epsilon=8).")
    privacy.__post_init__()
    if (steps is None) == (epochs is None):
        raise ValueError("The noise is chosen for the run's length. Give either steps= or epochs=.")
    if not (epochs is None or (isinstance(epochs, numbers.Real) and 0 < float(epochs) < math.inf)):
        raise ValueError(f"epochs must be a number above 0, not {epochs!r}.")
    for name, value in (counts | ({} if steps is None else {"steps": steps})).items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more, not {value!r}.")
