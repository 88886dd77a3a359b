"""`DPTrainer`: Hugging Face's Trainer, with every optimizer step replaced by a step of a private `Run`.

Trainer's own gradient accumulation is 1, and its data loader only counts the steps: the run makes the draws.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import Trainer, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import CallbackHandler
from transformers.trainer_utils import HubStrategy, TrainOutput, rotate_checkpoints
from transformers.utils import SAFE_WEIGHTS_NAME

from .. import compat
from ..arguments import PrivacyArguments
from ..batching.permission import foreign_code
from ..core.draws import Record, Records
from ..core.groups import ClipGroup, partition
from ..core.ledger import Charge, Ledger
from ..core.plan import Plan, Sampling
from ..core.units import Indexed, Units, unit_name
from ..losses.objectives import Count, Objective
from ..losses.per_example import PerExample, PerExampleLoss
from ..notices import counted, rounded_up, say
from ..parallel import world
from ..parallel.layout import Stock
from ..report import card, plot
from ..report.privacy_report import PrivacyReport
from ..run import adapter_extras, advising, modes, saving
from ..run import evaluation as private_evaluation
from ..run.job import Job
from ..run.refusals import dataset_problems, refuse, warn_of_weak_settings
from ..run.run import Run
from ..run.scope import private_scope
from ..spending import lineage, storage
from ..spending.files import weight_files
from ..spending.lock import locked
from . import advice_terms, checkpoints, displays, draw, evaluation, hints, layouts, refusals, search
from .attributes import temporarily
from .callback import DPCallback
from .logs import LogFilter
from .own_loss import TrainerLoss

_CARD_SETTINGS = ("learning_rate", "lr_scheduler_type", "optim", "weight_decay", "bf16", "fp16")


class DPTrainer(Trainer):
    """A `Trainer` whose result is (ε, δ)-differentially private for each row of `train_dataset`.

    `train()` returns Trainer's `TrainOutput`, whose loss is NaN unless `log_raw_train_metrics` is set.
    `privacy_report()` gives the guarantee, and `save_model()` writes it beside the weights.

    Args:
        model: the model to train, or None with `model_init`.
        args: a stock `TrainingArguments`, which is copied. The expected batch size is `per_device_train_batch_size` ×
            `gradient_accumulation_steps` × the number of replicas.
        privacy_args: the budget and how to clip, as a `PrivacyArguments`.
        per_example_loss: `(outputs, labels) -> Tensor[batch]`, in place of the model's own loss.
        pipeline_stages: cut GPT-2 or Llama over this many processes.
        **kwargs: everything else that `Trainer` takes, such as `train_dataset`. It may be given by position too.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = DPTrainer(model, TrainingArguments("out"), train_dataset=dataset, privacy_args=privacy)
        trainer.train()
        print(trainer.privacy_report())
    """

    unscheduled_evaluations = 1  # calls of evaluate() that private_eval_epsilon provides for, beside eval_strategy's
    control: TrainerControl
    label_names: list[str]
    _train_units: Units | None = None  # as the latest train() found them
    _planned: tuple[Plan, Records] | None = None  # within train()
    _search_plan: Plan | None = None  # from the start of a search to the end of its final run
    _search_runs = 1  # how many share private_eval_epsilon: after a search has begun, its trials and the final one
    _checkpoint_draft: Path | None = None  # where Trainer is writing one
    _saved_steps = Ledger()  # what the weights had cost at the latest save
    _logs_before: plot.Logs = ()  # train() forgets the evaluations before its first step, and the plot shows them

    def __init__(
        self,
        model: nn.Module | None = None,
        args: TrainingArguments | None = None,
        *positional: Any,
        privacy_args: PrivacyArguments | None = None,
        per_example_loss: PerExampleLoss | None = None,
        pipeline_stages: int = 1,
        **kwargs: Any,
    ) -> None:
        if not isinstance(privacy_args, PrivacyArguments):
            raise ValueError("DPTrainer needs privacy_args, such as PrivacyArguments(target_epsilon=8).")
        compat.verify("transformers")
        model = hints.uncompiled(model)
        args = copy.copy(args or TrainingArguments(output_dir="tmp_trainer"))
        self._shrinks_to_fit = hints.take(args)
        given = dict(zip(("data_collator", "train_dataset"), positional, strict=False)) | kwargs
        refuse(refusals.problems(type(self), DPTrainer, model, args, privacy_args, given))
        self.privacy_args = dataclasses.replace(privacy_args)
        self.per_example_loss = per_example_loss
        self._layout = layouts.choose_layout(args, pipeline_stages)
        self._run = Run(self._layout)
        self._loss = TrainerLoss(type(self), DPTrainer, vars(self))
        self._log_filter = LogFilter()
        self._eval_checks = evaluation.EvaluationChecks()
        self._tokens = draw.TokenCount()

        self._accumulation = args.gradient_accumulation_steps
        args.gradient_accumulation_steps = 1
        args.accelerator_config = copy.deepcopy(args.accelerator_config)  # Trainer writes to it
        args.fsdp = []
        args.fsdp_plugin_args = None
        args.logging_nan_inf_filter = False
        super().__init__(model, args, *positional, **kwargs)
        if per_example_loss is not None and not self.label_names:  # or Trainer would drop the column as unused
            self.label_names = ["labels"]
        while self.pop_callback(DPCallback):
            pass
        self.add_callback(DPCallback(self._begin_run))
        displays.adapt(self.callback_handler.callbacks, privacy_args.log_private_loss)

        hints.note_collator(self.data_collator)
        self._count_histories()
        self._refuse_unsafe()
        if self.train_dataset is not None:
            warn_of_weak_settings(self.privacy_args, self._poisson_sampling())
        refuse(layouts.layout_problems(self._layout, vars(self), self._loss.replaced_by()))
        self._layout.place(self.model)

    def privacy_report(self) -> PrivacyReport:
        """Return the guarantee for the model as it is now, as a `PrivacyReport`. `print` gives it in words."""
        return PrivacyReport.of_statement(self._privacy_statement())

    @property
    def clip_groups(self) -> list[ClipGroup]:
        """The whole model's groups, with their current bounds."""
        groups = partition(self.model, self.privacy_args.clipping)
        return list(map(ClipGroup, groups, self._run.bounds(self.model, self.privacy_args).values.tolist()))

    # What the arguments stand for.

    def get_total_train_batch_size(self, args: TrainingArguments) -> int:
        return self.args.per_device_train_batch_size * self._accumulation * self._layout.replicas

    def _poisson_sampling(self) -> Sampling:
        return Sampling(self._training_units().count, DPTrainer.get_total_train_batch_size(self, self.args))

    def _plan_terms(self) -> tuple[Sampling, str, int]:
        """Return what a plan is derived from: the sampling, the unit's name and the number of steps."""
        sampling = self._poisson_sampling()
        unit = unit_name(self.train_dataset, self.privacy_args.privacy_unit_column)
        return sampling, unit, sampling.planned_steps(self.args.max_steps, self.args.num_train_epochs)

    def _training_units(self) -> Units:
        if self.train_dataset is None:
            raise ValueError("DPTrainer has no train_dataset. Pass one.")
        self._train_units = self._train_units or self._units_of(self.train_dataset, "train_dataset")
        return self._train_units

    def _units_of(self, dataset: Indexed, name: str = "eval_dataset") -> Units:
        refuse(dataset_problems(dataset, name))
        with private_scope(self.privacy_args.log_raw_train_metrics):
            return Units(dataset, self.privacy_args.privacy_unit_column, self.privacy_args.max_records_per_unit)

    def _records_of(self, dataset: Indexed, units: Units, description: str) -> Records:
        """Return the dataset's records with their collator, without the columns that Trainer would drop."""
        if hasattr(dataset, "remove_columns"):
            kept = dataset.remove_columns(units.column) if units.column else dataset
            return Records(self._remove_unused_columns(kept, description), self.data_collator, units)
        return Records(dataset, self._get_collator_with_removed_columns(self.data_collator, description), units)

    # What has been spent.

    def _count_histories(self) -> None:
        """Add to the ledger what the model and `earlier_runs` have cost.

        Any reference or teacher model that the trainer holds is counted too, because it steers the training.
        """
        for model in dict.fromkeys(value for value in vars(self).values() if isinstance(value, nn.Module)):
            self._run.account.inherit(model)
        self.privacy_args.__post_init__()
        self._run.account.count_earlier_runs(self.privacy_args)

    def _privacy_statement(self) -> storage.Statement:
        """Return the statement for the weights as they are now.

        Its plan is that of the latest steps or, before any, the one that the arguments ask for.
        """
        self._count_histories()
        plan = self._run.plan or Plan.derive(self.privacy_args, *self._plan_terms(), self._run.ledger)
        settings = {name: getattr(value := getattr(self.args, name), "value", value) for name in _CARD_SETTINGS}
        return self._run.statement(plan, nn.Module() if self.model is None else self.model, **settings)

    def _record_release(self) -> None:
        """Write the ledger to disk. Call this before anything is logged, evaluated or saved."""
        folder = Path(self.args.output_dir) if self.args.should_save else None
        self._run.account.record(folder, self.privacy_args.log_raw_train_metrics)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        run = self._run
        spent = {}
        if self._log_filter.is_muted:
            return
        self._record_release()
        if not self.privacy_args.log_raw_train_metrics:
            self._log_filter.drop_raw_figures(logs, lambda: self._loss.is_users_code() or foreign_code(self.model))
        if run.steps and "learning_rate" in logs:
            logs.update(run.take_logs())
        if self.train_dataset is not None:
            self._count_histories()
            delta = run.plan.delta if run.plan else self._poisson_sampling().delta(self.privacy_args.target_delta)
            spent = run.epsilons(delta, is_quick=bool(run.steps) and "train_runtime" not in logs)
        # Callbacks show four digits, rounded to the nearest. The stored history gets the exact values.
        logs.update({name: float(rounded_up(value)) for name, value in spent.items()})
        place = len(self.state.log_history)
        super().log(logs, *args, **kwargs)
        self.state.log_history[place].update(spent)

    # Training.

    def train(
        self, resume_from_checkpoint: str | Path | bool | None = None, trial: object = None, *args: Any, **kwargs: Any
    ) -> TrainOutput:
        self._train_units = None  # the rows may have been reordered or replaced
        self._eval_checks.forget_comparisons()
        self._refuse_unsafe()
        run = self._run
        privacy = self.privacy_args
        folder = Path(self.args.output_dir)
        sampling, _, steps = self._plan_terms()
        records = self._records_of(self.train_dataset, self._training_units(), "training")
        if self._search_plan:
            privacy = search.settings_under(self._search_plan, privacy, sampling, steps)
            run.begin_another()
        elif trial is not None:
            raise ValueError("train() got a trial, whose ε must be added to the others'. Use hyperparameter_search.")
        with world.held_by_first(locked(folder)):
            plan, checkpoint = run.prepare(
                privacy, records, sampling, steps, folder, resume_from_checkpoint, checkpoints.step_of, self._reserved()
            )
            if checkpoint is None:
                self._logs_before = [] if self.state.global_step else self.state.log_history
            elif not any(checkpoint.glob("optimizer*")):
                say(f"{checkpoint} has no optimizer state, so the optimizer and its schedule start afresh.")
            self._planned = plan, records
            try:
                output = super().train(checkpoint and str(checkpoint), trial, *args, **kwargs)
            finally:
                run.close()
                self._planned = None
                if trial is not None:  # when it stops depends on the data, so it is charged as if it had gone on
                    run.ledger.add(dataclasses.replace(charge, steps=steps) for charge in run.ledger.own("training"))
                    self._record_release()
                elif run.ledger.own_ids:
                    self._search_plan = None
            # That a checkpoint is the best, and so is kept, depends on all the later steps. It is charged for them.
            best = self.state.best_model_checkpoint
            if best and self.args.should_save and checkpoints.is_own(Path(best), run.ledger):
                saving.restate(Path(best), run.ledger)
        return output if privacy.log_raw_train_metrics else output._replace(training_loss=math.nan)

    def hyperparameter_search(
        self,
        hp_space: search.Space | None = None,
        compute_objective: Callable[[dict[str, float]], float] | None = None,
        n_trials: int = 20,
        direction: str | list[str] = "minimize",
        backend: str | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Search as Trainer does, with Optuna, and count every trial in the total ε.

        The trials and one final `train()` share σ, q and their length. The arguments and the result are Trainer's.
        """
        search.refuse_unsafe(backend, kwargs.get("n_jobs", 1), n_trials, self.model_init)
        run = self._run
        folder = Path(self.args.output_dir)
        with world.held_by_first(locked(folder)):
            run.account.count_earlier_runs(self.privacy_args, afresh=True)
            run.account.count_runs_in(folder)
            run.begin_another()
            self._search_plan = search.shared_plan(self.privacy_args, *self._plan_terms(), n_trials + 1, run.ledger)
            self._search_runs = n_trials + 1
            space = partial(search.suggest, hp_space, run.ledger)
            objective = compute_objective or search.objective
            try:
                return super().hyperparameter_search(space, objective, n_trials, direction, "optuna", *args, **kwargs)
            except BaseException:
                self._search_plan = None
                raise
            finally:  # which trial is the best depends on them all
                for checkpoint in folder.glob("*/checkpoint-*") if self.args.should_save else ():
                    if storage.load(checkpoint / storage.REPORT_NAME).get("run_id") in storage.read_runs(folder):
                        saving.restate(checkpoint, run.ledger)

    def _refuse_unsafe(self) -> None:
        """Refuse settings that would void the guarantee. Each `train()` does so again, as they can be changed."""
        self.privacy_args.__post_init__()
        self._shrinks_to_fit |= hints.take(self.args)
        if self.args.gradient_accumulation_steps != 1:
            self._accumulation = self.args.gradient_accumulation_steps
            self.args.gradient_accumulation_steps = 1
        refuse(refusals.problems(type(self), DPTrainer, self.model, self.args, self.privacy_args, vars(self)))
        self._refuse_unsafe_evaluation(self.eval_dataset)

    def _begin_run(self, state: TrainerState) -> tuple[Run, CallbackHandler] | None:
        """Open the private run, or return None if `state` is another trainer's.

        By now every other callback has had its turn at the model, and the optimizer has been made.
        """
        if state is not self.state:
            return None
        if self._planned is None:
            raise RuntimeError("A private run begins only inside DPTrainer.train(). An override must call it.")
        plan, records = self._planned
        refuse(
            refusals.optimizer_problems(self.model, self.optimizer),
            refusals.precision_problems(self.model, self.optimizer),
        )
        self._count_histories()  # model_init has built a new model
        job = Job(
            plan,
            self.model,
            records,
            self._loss.objective(self._record_loss, records if self._layout.splits_model else None),
            self._layout,
            self._run.account,
            self.args.per_device_train_batch_size,
            self._autocast,
            loading=draw.loading_options(self.args),
            shrinks_to_fit=self._shrinks_to_fit,
            knows_optimizer=True,
            count_tokens=self._tokens.add if plan.privacy.log_raw_train_metrics else None,
        )
        with self._log_filter.seeing_private_data(self.__dict__, is_raw=False):  # or made-up records would be logged
            self._run.open(job)
        known = advice_terms.known_from(self.args, self.optimizer)
        advising.advise(job, state.global_step, self._loss.is_users_code(), **known)
        if not plan.steps:
            say("this run had taken all its steps already. To train further, raise max_steps or num_train_epochs.")
        return self._run, self.callback_handler

    def get_train_dataloader(self) -> DataLoader[int]:
        return draw.step_counter(self._planned[0].sampling if self._planned else self._poisson_sampling())

    def get_batch_samples(self, epoch_iterator: Iterator[draw.Draw], *_: object) -> tuple[list[draw.Draw], None]:
        turn = None if self._run.steps and not self._run.steps_left else next(epoch_iterator, None)
        return [] if turn is None else [turn], None

    def training_step(self, model: nn.Module, inputs: object, num_items_in_batch: object = None) -> Tensor:
        if self._run.steps is None or not isinstance(inputs, draw.Draw):
            raise RuntimeError(
                "training_step was called outside a private run, or on a batch that the run did not sample. "
                "Call train(), keep DPCallback among the callbacks, and pass training_step's inputs on unchanged."
            )
        inputs.take_once()
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        is_raw = self._run.steps.job.plan.privacy.log_raw_train_metrics
        with self._log_filter.seeing_private_data(self.__dict__, is_raw):
            self._run.take_step()
        self._tokens.move_to(inputs, is_raw)
        return torch.zeros((), device=self.args.device) if (loss := self._run.raw_loss) is None else loss

    def _prepare_inputs(self, inputs: Record) -> Record:
        if isinstance(inputs, draw.Draw):
            raise ValueError(draw.SECOND_PASS)
        return super()._prepare_inputs(inputs)

    def compute_loss(self, model: nn.Module, inputs: Record, return_outputs: bool = False, **kwargs: Any) -> Any:
        """Return Trainer's loss, or the mean of `per_example_loss`. Training calls it only if it is overridden."""
        if isinstance(inputs, draw.Draw):
            raise ValueError(draw.SECOND_PASS)
        if self.per_example_loss is None:
            return super().compute_loss(model, inputs, return_outputs=return_outputs, **kwargs)
        losses, outputs = PerExample(Objective(model), None, self.per_example_loss, self.label_names).apply(
            model, inputs
        )
        loss = losses.mean()
        if not isinstance(outputs, dict):
            outputs = (loss, *(outputs if type(outputs) is tuple else [outputs]))
        return (loss, outputs) if return_outputs else loss

    def _record_loss(self, model: nn.Module, record: Record, labels: Count) -> Tensor:
        """Return one record's loss, calling `compute_loss` as if it were the whole batch of the only process."""
        is_counted = self.model_accepts_loss_kwargs or self.compute_loss_func is not None
        count = torch.full((), labels, device=self.args.device) if isinstance(labels, int) else labels
        return self.compute_loss(model, self._prepare_inputs(record), num_items_in_batch=count if is_counted else None)

    def floating_point_ops(self, inputs: dict[str, Tensor]) -> int:
        return super().floating_point_ops(inputs) if self.privacy_args.log_raw_train_metrics else 0

    def autocast_smart_context_manager(self, cache_enabled: bool | None = True) -> contextlib.AbstractContextManager:
        return modes.autocasting(self.args.device, self._autocast)

    def create_accelerator_and_postprocess(self) -> None:
        with layouts.fsdp_hidden_from_accelerate():
            super().create_accelerator_and_postprocess()
        self._autocast = layouts.take_over(self.accelerator, self._layout)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        optimizer = super().create_optimizer(*args, **kwargs)
        for parameter in [parameter for parameter in optimizer.state if parameter.is_meta]:
            del optimizer.state[parameter]  # Adagrad makes state in advance, for other stages' weights too
        return optimizer

    def _move_model_to_device(self, model: nn.Module, device: torch.device) -> None:
        if not self._layout.splits_model:
            super()._move_model_to_device(model, device)

    # Evaluation.

    def evaluate(self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval") -> Any:
        sets = evaluation.by_prefix(self._chosen_eval_data(eval_dataset), metric_key_prefix)
        with temporarily(vars(self._log_filter), prefix=metric_key_prefix):
            if self.privacy_args.private_eval_epsilon is not None and sets:
                return self._evaluate_privately(sets)
            return super().evaluate(eval_dataset, ignore_keys, metric_key_prefix)

    def can_evaluate(self) -> bool:
        """Whether there is evaluation data, and if it is private, budget for it."""
        sets = evaluation.by_prefix(self.eval_dataset)
        is_public = self.privacy_args.private_eval_epsilon is None
        return bool(sets) and (is_public or self._eval_allowance(sets)[1] >= len(sets))

    def _chosen_eval_data(self, dataset: object) -> Any:
        if isinstance(dataset, str):
            return self.eval_dataset[dataset]
        return self.eval_dataset if dataset is None else dataset

    def _planned_evaluations(self) -> int:
        each = evaluation.scheduled(self.args, self._poisson_sampling()) + self.unscheduled_evaluations
        return max(1, len(evaluation.by_prefix(self.eval_dataset))) * each

    def _eval_allowance(self, sets: Mapping[str, Indexed]) -> tuple[list[Charge], int]:
        """Return what a private evaluation of each set costs, and how many evaluations are left."""
        privacy = self.privacy_args
        units = self._training_units()
        sizes = [units.count, *(self._units_of(rows).count for rows in sets.values())]
        planned = self._planned_evaluations()
        charge, left = private_evaluation.allowance(privacy, self._run.ledger, sizes, planned, self._search_runs)
        return [self._eval_checks.charge_for(charge, rows, self.train_dataset, units) for rows in sets.values()], left

    def _reserved(self) -> list[Charge]:
        """Return the charges of the private evaluations on training rows still to come, which a cap must fit."""
        if not (self.privacy_args.private_eval_epsilon and self.privacy_args.max_total_epsilon and self.can_evaluate()):
            return []
        charges, left = self._eval_allowance(evaluation.by_prefix(self.eval_dataset))
        return [dataclasses.replace(charge, steps=left) for charge in charges if charge.kind != "evaluation"]

    def _evaluate_privately(self, sets: Mapping[str, Indexed]) -> dict[str, float]:
        with self._saving_before_a_refusal():
            self._refuse_unsafe_evaluation(None)
            charges, left = self._eval_allowance(sets)
            if left < len(sets) and self.is_in_train:
                say(evaluation.SPENT)
                return {}
            if left < len(sets):
                raise ValueError(
                    f"private_eval_epsilon={self.privacy_args.private_eval_epsilon:g} is spent: it was shared among "
                    f"{counted(self._planned_evaluations(), 'evaluation')}, the planned ones and one more. "
                    "To have more, plan them with eval_strategy or eval_on_start."
                )
            private_evaluation.keep_cap(self._run, charges)
        self._run.account.notice_changes(self.model)
        if callable(getattr(self.optimizer, "eval", None)):
            self.optimizer.eval()
        metrics = dict[str, float]()
        objective = self._loss.objective(self._record_loss)
        for (prefix, rows), charge in zip(sets.items(), charges, strict=True):
            records = self._records_of(rows, self._units_of(rows), "evaluation")
            with self._log_filter.seeing_private_data(self.__dict__, is_raw=False):
                figures = private_evaluation.evaluate(
                    self._run, self.model, objective, self._autocast, records, self.privacy_args, charge
                )
            metrics |= {f"{prefix}_{name}": value for name, value in figures.items()}
        self._eval_checks.tell_if_noise_decides(metrics, self.args.metric_for_best_model)
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def _refuse_unsafe_evaluation(self, dataset: object) -> None:
        """Refuse an evaluation that would release private data without noise.

        It runs before training too, so that no budget is spent on a run whose first evaluation would be refused.
        """
        if self.privacy_args.private_eval_epsilon is None:
            self._eval_checks.refuse_training_rows(dataset, self.train_dataset, self._training_units, self.privacy_args)
        else:
            has_accuracy = self.model is None or self._loss.objective(self._record_loss).is_classification
            evaluation.refuse_raw_metrics(self.compute_metrics, self.args.metric_for_best_model, has_accuracy)
            self.can_evaluate()

    def _before_raw_results(self, what: str, dataset: object) -> None:
        """Check an evaluation without noise, and write the ledger before its results.

        The data loaders call this, because every such evaluation, even a subclass's own, begins by asking for one.
        """
        with self._saving_before_a_refusal():
            if self.privacy_args.private_eval_epsilon is not None:
                raise ValueError(f"{what} would {evaluation.RAW}. Use evaluate, or call the model on public data.")
            self._refuse_unsafe_evaluation(self._chosen_eval_data(dataset))
        self._record_release()

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader[Record]:
        self._before_raw_results("evaluating outside DPTrainer.evaluate", eval_dataset)
        return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> DataLoader[Record]:
        self._before_raw_results("predict", test_dataset)
        return super().get_test_dataloader(test_dataset)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with modes.kept_trainable(self.model):
            return super().evaluation_loop(*args, **kwargs)

    def prediction_step(
        self, model: nn.Module, inputs: Record, prediction_loss_only: bool, *args: Any, **kwargs: Any
    ) -> Any:
        self._record_release()
        if self._layout.runs_whole_model:
            return super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
        if not prediction_loss_only:
            raise ValueError("A pipeline evaluates the loss only. To predict, call save_model and load the result.")
        with self.autocast_smart_context_manager():
            return self._layout.evaluation_loss(model, inputs), None, None

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        if self.control.should_evaluate and self.eval_dataset is not None and not self.can_evaluate():
            say(evaluation.SPENT)
            self.control.should_evaluate = False
        super()._maybe_log_save_evaluate(*args, **kwargs)

    # Saving and resuming.

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        folder = Path(output_dir or self.args.output_dir)
        layout = self._layout
        model = self.model
        is_checkpoint = folder == self._checkpoint_draft
        is_in_parts = is_checkpoint and layout.saves_in_parts(model)
        whole = {} if is_in_parts else layout.whole_state_dict(model)

        def write(draft: Path) -> None:
            with self._users_accumulation():
                self._save(str(draft), state_dict=checkpoints.untied_weights(model) if whole is None else whole)
            if is_in_parts:
                (draft / SAFE_WEIGHTS_NAME).unlink(missing_ok=True)  # it holds no weights

        def save() -> None:
            self._record_release()
            fill = partial(saving.write_model, model, self._run.ledger, write, whole)
            logs = self.state.log_history and [*self._logs_before, *self.state.log_history]
            if self.args.should_save:
                fill(folder) if is_checkpoint else saving.save(folder, self._privacy_statement(), fill, model, logs)

        # Scripts call it on the first process alone, where Trainer allows that.
        world.on_all(save) if is_checkpoint or layout.splits_model else save()
        if is_in_parts:
            world.on_all(lambda: layout.write_parts(model, folder))
        self._saved_steps = self._run.ledger.of("training")
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=self.args.hub_revision)

    def _users_accumulation(self) -> contextlib.AbstractContextManager[None]:
        return temporarily(self.args.__dict__, gradient_accumulation_steps=self._accumulation)

    @contextlib.contextmanager
    def _saving_before_a_refusal(self) -> Iterator[None]:
        """Save any unsaved steps if the block raises a ValueError, since that may end the user's script."""
        try:
            yield
        except ValueError as error:
            ledger = self._run.ledger
            folder = Path(self.args.output_dir)
            if self._saved_steps.includes(ledger.own("training")):
                raise
            if weight_files(folder):
                folder /= f"saved-after-{ledger.steps_taken}-steps-{ledger.run_id}"
            self.save_model(str(folder), _internal_call=True)
            raise ValueError(f"{error} The trained model has been saved in {folder}.") from None

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        self._write_card(partial(super().create_model_card, *args, **kwargs), kwargs)

    def _write_card(self, stock: Stock, given: Mapping[str, object]) -> None:
        """Write Trainer's model card, and open it with the statement of the weights in the folder.

        Those may be another run's, and there may be none.
        """
        with self._users_accumulation():
            stock()
        folder = Path(self.args.output_dir)
        if self.is_world_process_zero() and (folder / card.CARD_NAME).is_file():
            names = [folder.name, getattr(self.model, "name_or_path", ""), *given.values()]
            card.adopt(folder, names, self._run.ledger.run_id)
            saving.restate(folder, Ledger(run_id=self._run.ledger.run_id))

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """Save the checkpoint's model in `output_dir` with its statement, and then push.

        Trainer alone would copy the weights there and upload them at once.
        """
        args = self.args
        checkpoint = Path(checkpoint_folder)
        is_busy = (push := getattr(self, "push_in_progress", None)) is not None and not push.is_done()
        is_skipped = args.hub_strategy == HubStrategy.END or (is_busy and not args.hub_always_push)
        if self.is_world_process_zero() and not is_skipped:
            fill = partial(checkpoints.copy_model, checkpoint)
            saving.save(Path(args.output_dir), storage.read_statement(checkpoint), fill, self.model)
            with self._users_accumulation():
                super()._push_from_checkpoint(checkpoint_folder)

    def _get_output_dir(self, trial: object) -> str:
        return str(self._checkpoint_draft.parent if self._checkpoint_draft else super()._get_output_dir(trial))

    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        """Write a checkpoint with its statement. Older ones are removed only once it is in its place."""
        args = self.args
        state = self.state
        stock = super()._save_checkpoint
        final = Path(self._get_output_dir(trial), f"checkpoint-{state.global_step}")
        best = final.with_name(f"checkpoint-{state.best_global_step}")

        def fill(draft: Path) -> None:
            with (
                temporarily(self.__dict__, _checkpoint_draft=draft),
                temporarily(args.__dict__, save_total_limit=None, push_to_hub=False),
            ):
                stock(model, trial)
            if best == final or checkpoints.is_own(best, self._run.ledger):
                state.best_model_checkpoint = str(best)
            if args.should_save:
                state.save_to_json(draft / TRAINER_STATE_NAME)

        saving.save_checkpoint(final, self._privacy_statement(), fill, args.should_save)
        if args.push_to_hub:
            self._push_from_checkpoint(str(final))
        if args.should_save:
            rotate_checkpoints(str(final.parent), args.save_total_limit, state.best_model_checkpoint, use_mtime=True)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        stock = partial(super()._save_optimizer_and_scheduler, output_dir)
        self._layout.save_optimizer(self.optimizer, self.lr_scheduler, Path(output_dir), stock)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            stock = partial(super()._load_optimizer_and_scheduler, checkpoint)
            self._layout.restore_optimizer(self.optimizer, self.lr_scheduler, Path(checkpoint), stock)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        self._restore_weights(
            resume_from_checkpoint, partial(super()._load_from_checkpoint, resume_from_checkpoint, model)
        )

    def _load_best_model(self) -> None:
        self._restore_weights(self.state.best_model_checkpoint, super()._load_best_model)

    def _restore_weights(self, folder: str, stock: Stock) -> None:
        """Load the weights in `folder`. Their history is counted first, so that it holds even if loading fails."""
        self._run.account.take_on(self.model, lineage.stored_at(str(folder)))
        self._layout.restore_weights(self.model, folder, stock)
        adapter_extras.restore(Path(folder), self.model)
