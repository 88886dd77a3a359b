"""`DPTrainer`: Hugging Face's Trainer, with every optimizer step replaced by the private step.

One item of the data loader is one whole Poisson draw, and Trainer's own gradient accumulation is 1.
"""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerState, TrainingArguments
from transformers.trainer import TRAINER_STATE_NAME

from ..arguments import PrivacyArguments
from ..clipping.batches import Batching, MicroBatch, Record
from ..clipping.bounds import Bounds
from ..clipping.groups import ClipGroup, partition
from ..clipping.refusals import refuse_unsafe_model
from ..losses.objectives import Custom, PerExampleLoss, built_in_objective
from ..mechanism import assembly
from ..mechanism.check import pad_token_id
from ..mechanism.draws import Draws, PoissonSampler, Units, draw_loader
from ..mechanism.session import Session
from ..notices import say
from ..parallel import world
from ..privacy.randomness import Secret
from ..spending import model_card, storage
from ..spending.account import Account
from ..spending.budget import Sampling, allowance
from ..spending.report import PrivacyReport
from . import layouts, refusals
from .callback import DPCallback
from .checkpoints import CheckpointingTrainer, last_checkpoint, temporarily


class DPTrainer(CheckpointingTrainer):
    """A `Trainer` whose result is (ε, δ)-differentially private for each row of `train_dataset`.

    It takes everything `Trainer` takes, and:

    Args:
        privacy_args: the budget and how to clip.
        per_example_loss: `(outputs, labels) -> Tensor[batch]`, for tasks other than causal language modelling
            and sequence classification.
        pipeline_stages: cut GPT-2 or Llama over this many processes.
    """

    _trusted_overrides: tuple[type, ...] = ()

    def __init__(
        self,
        model: Any = None,
        args: TrainingArguments | None = None,
        *positional: Any,
        privacy_args: PrivacyArguments | None = None,
        per_example_loss: PerExampleLoss | None = None,
        pipeline_stages: int = 1,
        **kwargs: Any,
    ) -> None:
        if not isinstance(privacy_args, PrivacyArguments):
            raise ValueError("DPTrainer needs privacy_args, such as PrivacyArguments(target_epsilon=8).")
        args = args or TrainingArguments(output_dir="tmp_trainer")
        refusals.refuse(refusals.argument_problems(args, privacy_args))
        self.privacy_args, self.per_example_loss = dataclasses.replace(privacy_args), per_example_loss
        self._layout = layouts.choose_layout(args, pipeline_stages)
        self._account = Account(privacy_args)
        self._session: Session | None = None
        self._patches = contextlib.ExitStack()
        self._accumulation = args.gradient_accumulation_steps
        self._units: tuple[Any, Units] | None = None

        args = copy.copy(args)
        args.gradient_accumulation_steps, args.logging_nan_inf_filter = 1, False
        args.accelerator_config = copy.deepcopy(args.accelerator_config)  # Trainer writes to it
        args.fsdp, args.fsdp_plugin_args = [], None
        refusals.refuse(refusals.dataset_problems(kwargs.get("train_dataset", (*positional, None, None)[1])))
        with layouts.fsdp_hidden_from_accelerate():
            super().__init__(model, args, *positional, **kwargs)
        self._take_over_from_accelerate()
        if per_example_loss is not None and not self.label_names:  # or Trainer would drop the column as unused
            self.label_names: list[str] = ["labels"]
        while self.pop_callback(DPCallback):
            pass
        callback = DPCallback()
        callback._trainer = self
        self.add_callback(callback)

        refusals.refuse(layouts.layout_problems(self._layout, self, privacy_args, per_example_loss is not None))
        self._refuse_unsafe()
        if self.train_dataset is not None:
            self._warn_of_weak_settings()
        self._layout.place(self.model)

    @property
    def clip_groups(self) -> list[ClipGroup]:
        """The whole model's groups, with their current bounds."""
        groups = partition(self.model, self.privacy_args.clipping)
        bounds = self._session.clipper.plan.bounds if self._session else self._bounds()
        return [ClipGroup(names, bound) for names, bound in zip(groups, bounds.values.tolist(), strict=True)]

    def privacy_report(self) -> PrivacyReport:
        """The guarantee for all the steps taken so far."""
        sampling = self._sampling()
        if self._account.noise_multiplier is None:
            planned = sampling.planned_steps(self.args.max_steps, self.args.num_train_epochs)
            self._account.noise_multiplier, _ = allowance(self.privacy_args, sampling, planned)
        return self._account.report(self.privacy_args, sampling, self._unit_name())

    def train(self, resume_from_checkpoint: Any = None, trial: Any = None, *args: Any, **kwargs: Any) -> Any:
        if trial is not None:
            self.hyperparameter_search()
        self._refuse_unsafe()
        sampling, folder = self._sampling(), Path(self.args.output_dir)
        if len(set(world.gather((sampling, repr(self.privacy_args), self.args.max_steps)))) > 1:
            raise ValueError("The processes differ in their dataset size or settings. Give each the whole dataset.")
        if resume_from_checkpoint is True:
            resume_from_checkpoint = world.from_first(lambda: last_checkpoint(folder))
        if resume_from_checkpoint:
            resume_from_checkpoint = str(resume_from_checkpoint)
            step = _step_of(Path(resume_from_checkpoint))
            self._account.resume(Path(resume_from_checkpoint), folder, self._unit_name(), self._layout.name, step)
        else:
            self._account.start(folder, self.model)
        try:
            output = super().train(resume_from_checkpoint, None, *args, **kwargs)
        finally:
            self._end_session()
        if self.args.should_save:
            model_card.write_plot(folder, self.state.log_history)
            model_card.write_statement(folder, self.privacy_report())
        return output if self.privacy_args.log_raw_train_metrics else output._replace(training_loss=math.nan)

    def hyperparameter_search(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            "Cannot train privately: hyperparameter_search spends the budget once for every trial, and no report "
            "would cover them all. Tune on public data, or run the trials yourself and add up their ε."
        )

    # The private step, inside Trainer's loop.

    def get_train_dataloader(self) -> Any:
        sampling, column = self._sampling(), self.privacy_args.privacy_unit_column
        dataset, collator = self.train_dataset, self.data_collator
        if hasattr(dataset, "remove_columns"):
            dataset = self._remove_unused_columns(dataset, description="training")
        else:
            collator = self._get_collator_with_removed_columns(collator, description="training")
        batching = Batching(self.args.per_device_train_batch_size, pad_token_id=pad_token_id(self.model))
        secret = Secret(world.from_first(lambda: Secret.from_seed(self.privacy_args.insecure_seed).key("sampling")))
        sampler = PoissonSampler(self._unit_index(), sampling, secret, self._layout.replica, self._layout.replicas)
        return draw_loader(Draws(dataset, collator, sampling.population, column, batching), sampler, self.args)

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: Any) -> tuple[list[Any], None]:
        draw = None if self._session and self._session.is_exhausted else next(epoch_iterator, None)
        return [] if draw is None else [_Draw(draw)], None

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        if self._session is None or not isinstance(inputs, _Draw):
            raise RuntimeError("A private step runs only inside train(), on its own draws, with DPCallback in place.")
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        return self._session.take_step(inputs.batches)

    def floating_point_ops(self, inputs: Any) -> int:
        return super().floating_point_ops(inputs) if self.privacy_args.log_raw_train_metrics else 0

    def get_total_train_batch_size(self, args: TrainingArguments) -> int:
        return args.per_device_train_batch_size * self._accumulation * self._layout.replicas

    def autocast_smart_context_manager(self, cache_enabled: bool | None = True) -> Any:
        return torch.autocast(self.args.device.type, self._autocast) if self._autocast else contextlib.nullcontext()

    def _begin_session(self) -> None:
        self._refuse_unsafe()
        privacy, account, sampling = self.privacy_args, self._account, self._sampling()
        wanted = max(0, self.state.max_steps - self.state.global_step)
        sigma, allowed = world.from_first(lambda: allowance(privacy, sampling, wanted, account.ledger.entries))
        account.noise_multiplier = sigma
        account.mark(privacy)
        loader = self.callback_handler.train_dataloader
        draws = loader.dataset
        # Trainer discards the draws of a resumed epoch's first part. With insecure_seed, the rest must line up.
        skipped = 0 if self.args.ignore_data_skip else self.state.global_step % sampling.steps_per_epoch
        loader.batch_sampler.position = account.ledger.steps - skipped
        objective = self._custom_loss(draws.first_record) or built_in_objective(self.model)
        settings = (objective, draws.batching, self._bounds(), sampling.batch_size, self._autocast)
        ready = self._patches.enter_context(assembly.prepared(self.model, self._layout, privacy, *settings))
        draws.batching = ready.batching
        step = assembly.private_step(ready, self._layout, privacy, account.ledger, sampling, sigma)
        self._session = session = Session(step, ready.mode, allowed)
        target = "none" if privacy.target_epsilon is None else f"{privacy.target_epsilon:g}"
        say(
            f"N = {sampling.population}, expected batch = {sampling.batch_size}, q = {sampling.rate:.4g}, "
            f"steps = {allowed}, σ = {sigma:.4g}, target ε = {target}, δ = {sampling.delta(privacy.target_delta):.3g}, "
            f"back end = {session.clipper.plan.backend.name}"
        )

    def _end_session(self) -> None:
        if self._session is not None:
            self._account.clip_scales = self._clip_scales()
        self._session = None
        self._patches.close()

    # Releases. Each puts the count on disk first.

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        self._record_release()
        if not self.privacy_args.log_raw_train_metrics:
            for placeholder in ("loss", "train_loss", "total_flos"):
                logs.pop(placeholder, None)
        if self._session is not None and "learning_rate" in logs:
            logs.update(self._session.take_logs())
        if self._account.noise_multiplier is not None:
            logs["epsilon"] = self.privacy_report().epsilon
        super().log(logs, *args, **kwargs)

    def evaluate(self, eval_dataset: Any = None, *args: Any, **kwargs: Any) -> Any:
        refusals.refuse(refusals.evaluation_problems(eval_dataset, self.train_dataset, self.privacy_args))
        self._record_release()
        return super().evaluate(eval_dataset, *args, **kwargs)

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any) -> Any:
        self._record_release()
        if self._layout.runs_whole_model:
            return super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
        if not prediction_loss_only:
            raise ValueError("A pipeline evaluates the loss only. To predict, call save_model and load the result.")
        with self.autocast_smart_context_manager():
            return self._layout.evaluation_loss(model, inputs), None, None

    def compute_loss(self, model: Any, inputs: Any, return_outputs: bool = False, **kwargs: Any) -> Any:
        """Evaluation's loss. Training never calls this."""
        custom = self._custom_loss(lambda: inputs)
        if custom is None:
            return super().compute_loss(model, inputs, return_outputs=return_outputs, **kwargs)
        losses, outputs = custom.apply(model, inputs)
        loss = losses.mean()
        outputs = outputs if isinstance(outputs, dict) else (loss, *(outputs if type(outputs) is tuple else [outputs]))
        return (loss, outputs) if return_outputs else loss

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        folder = Path(output_dir or self.args.output_dir)
        self._write_report(folder)  # first, so that weights never lie beside an ε below their own
        with temporarily(self.args, gradient_accumulation_steps=self._accumulation):
            whole = self._layout.whole_state_dict(self.model)
            if self.args.should_save:
                self._save(str(folder), state_dict=whole)
        if self.args.should_save:
            model_card.write_statement(folder, self.privacy_report())
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=self.args.hub_revision)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        with temporarily(self.args, gradient_accumulation_steps=self._accumulation):
            super().create_model_card(*args, **kwargs)
        self._complete_model_card(kwargs)

    def _complete_model_card(self, given: dict[str, Any]) -> None:
        if self.is_world_process_zero():
            folder = Path(self.args.output_dir)
            model_card.make_names_text(folder, [folder.name, getattr(self.model, "name_or_path", ""), *given.values()])
            model_card.write_statement(folder, self.privacy_report())

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        self._write_report(Path(self.args.output_dir))
        super()._push_from_checkpoint(checkpoint_folder)

    def _record_release(self) -> None:
        if self.args.should_save:
            self._account.record(Path(self.args.output_dir))

    def _write_report(self, folder: Path) -> None:
        self._record_release()
        if self.args.should_save:
            state = {"run_id": self._account.spending.run_id, "layout": self._layout.name}
            storage.write_report(folder, self.privacy_report(), state | {"clip_scales": self._clip_scales()})

    # Set-up.

    def _move_model_to_device(self, model: Any, device: torch.device) -> None:
        if not self._layout.splits_model:
            super()._move_model_to_device(model, device)

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        optimizer = super().create_optimizer(model)
        for parameter in [parameter for parameter in optimizer.state if parameter.is_meta]:
            del optimizer.state[parameter]  # Adagrad makes state in advance, for other stages' weights too
        return optimizer

    def _take_over_from_accelerate(self) -> None:
        """No DDP wrapper, which averages and would hang on an empty draw; no scaler, which reacts to the data."""
        accelerator = self.accelerator
        if accelerator.mixed_precision not in ("no", "bf16", "fp16"):
            raise ValueError(f"Cannot train privately in {accelerator.mixed_precision}. Use bf16, fp16 or float32.")
        self._autocast = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(accelerator.mixed_precision)
        accelerator.prepare_model = lambda model, *_, **__: model
        accelerator.scaler, accelerator.native_amp = None, False
        accelerator.clip_grad_norm_ = self._layout.gradient_clipper(accelerator.clip_grad_norm_)

    def _refuse_unsafe(self) -> None:
        self.privacy_args.__post_init__()
        if self.args.gradient_accumulation_steps != 1:  # set on `trainer.args` after construction
            self._accumulation, self.args.gradient_accumulation_steps = self.args.gradient_accumulation_steps, 1
        refusals.refuse(refusals.argument_problems(self.args, self.privacy_args))
        refusals.refuse(refusals.trainer_problems(self, (DPTrainer, *self._trusted_overrides)))
        refuse_unsafe_model(self.model)

    def _warn_of_weak_settings(self) -> None:
        privacy, sampling = self.privacy_args, self._sampling()
        for is_weak, message in (
            (privacy.noise_multiplier == 0, "noise_multiplier=0 adds no noise: there is no privacy, and ε is inf."),
            (privacy.insecure_seed is not None, "insecure_seed is set: whoever knows it can remove the noise."),
            (privacy.log_raw_train_metrics, "log_raw_train_metrics is set: ε does not cover the logs or checkpoints."),
            (
                sampling.delta(privacy.target_delta) >= 1 / sampling.population,
                "target_delta is at least 1/N, which would allow publishing whole records. Use 1/(10 N) or less.",
            ),
        ):
            if is_weak:
                warnings.warn(message, stacklevel=3)

    def _custom_loss(self, example: Callable[[], Record]) -> Custom | None:
        return Custom(self.per_example_loss, self.label_names, example) if self.per_example_loss else None

    def _unit_index(self) -> Units:
        dataset, privacy = self.train_dataset, self.privacy_args
        if dataset is None:
            raise ValueError("DPTrainer has no train_dataset. Pass one.")
        refusals.refuse(refusals.dataset_problems(dataset))
        identity = (id(dataset), len(dataset), privacy.privacy_unit_column, privacy.max_records_per_unit)
        if self._units is None or self._units[0] != identity:
            self._units = (identity, Units(dataset, privacy.privacy_unit_column, privacy.max_records_per_unit))
        return self._units[1]

    def _sampling(self) -> Sampling:
        return Sampling(self._unit_index().count, self.get_total_train_batch_size(self.args))

    def _unit_name(self) -> str:
        if column := self.privacy_args.privacy_unit_column:
            return getattr(self.train_dataset, "unit_description", f"all the records that share a value of '{column}'")
        return getattr(self.train_dataset, "record_description", "one record: one row of the training dataset")

    def _clip_scales(self) -> list[float] | None:
        is_live = self._session is not None and self.privacy_args.clipping == "adaptive"
        return (
            self._session.clipper.plan.bounds.scales.tolist()
            if self._session and is_live
            else self._account.clip_scales
        )

    def _bounds(self) -> Bounds:
        return assembly.bounds_for(self.model, self.privacy_args, self._account.clip_scales, self.args.device)


class _Draw(dict[str, Any]):
    """A draw, in the form of the mapping that Trainer passes around and counts tokens in."""

    def __init__(self, batches: list[MicroBatch]) -> None:
        super().__init__()
        self.batches = batches
        for key in ("input_ids", "attention_mask"):
            parts = [
                batch.inputs.get(key, torch.ones_like(batch.inputs.get("input_ids", torch.empty(0))))
                for batch in batches
            ]
            self[key] = torch.cat([part.flatten() for part in parts]) if parts else torch.empty(0)


def _step_of(checkpoint: Path) -> int:
    if not checkpoint.is_dir():
        raise ValueError(f"Cannot resume: {checkpoint} is not a folder. Give a checkpoint-N folder of the run.")
    try:
        return TrainerState.load_from_json(checkpoint / TRAINER_STATE_NAME).global_step
    except (OSError, TypeError, ValueError):
        raise ValueError(
            f"Cannot resume: {checkpoint} has no readable {TRAINER_STATE_NAME}, so it is not a whole checkpoint. "
            "Resume from another checkpoint-N folder."
        ) from None
