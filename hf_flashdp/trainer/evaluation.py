"""Public data is evaluated as usual, private data with noise, and training data never."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from ..batching.permission import foreign_code
from ..clipping.batches import MicroBatch
from ..core.draws import Record
from ..core.evaluation import NoisedMean, noised_means
from ..core.plan import Sampling, evaluation_allowance
from ..core.randomness import Secret
from ..core.state import Snapshot
from ..core.units import Indexed
from ..fusions.gpu_attention import without_cudnn
from ..losses.objectives import logits_of
from ..notices import counted, say
from ..parallel import world
from ..run import modes, scope
from ..spending.history import History
from .overlap import Overlap
from .own_loss import TrainerLoss
from .saving import Saver
from .spent import Spent

_RAW = "see the evaluation data without noise, and private_eval_epsilon says that it is private"
_TELLING_DIFFERENCE = (0.05, 0.02)  # between two checkpoints: of a loss, and of an accuracy
_SPENT = "private_eval_epsilon is spent, so training goes on without this evaluation."


class Evaluations:
    """Decides which of a trainer's evaluations may run, and runs the private ones."""

    def __init__(self, trainer: Trainer, spent: Spent, loss: TrainerLoss, saver: Saver) -> None:
        self._trainer, self._spent, self._loss, self._saver = trainer, spent, loss, saver
        self._account, self._overlap = spent.account, Overlap()

    def chosen(self, dataset: object) -> Any:
        """The data that `evaluate(dataset)` stands for."""
        own = self._trainer.eval_dataset
        return own[dataset] if isinstance(dataset, str) else own if dataset is None else dataset

    def are_possible(self) -> bool:
        dataset = self._trainer.eval_dataset
        if dataset is None or self._trainer.privacy_args.private_eval_epsilon is None:
            return dataset is not None
        sets = _by_prefix(dataset, "")
        return self._allowance(sets)[2] >= len(sets)

    def must_be_skipped(self) -> bool:
        """In training, where an evaluation is due."""
        if is_spent := self._trainer.eval_dataset is not None and not self.are_possible():
            say(_SPENT)
        return is_spent

    def before_raw_results(self, what: str, dataset: object) -> None:
        """Every evaluation without noise, a subclass's own among them, begins by asking for a data loader."""
        with self._saving_before_a_refusal():
            if self._trainer.privacy_args.private_eval_epsilon is not None:
                raise ValueError(f"{what} would {_RAW}. Use evaluate, or call the model yourself on public data.")
            self._refuse_training_rows(self.chosen(dataset))
        self._spent.record_release()

    def refuse_unsafe(self) -> None:
        """Before training, so that no budget is spent on a run whose first evaluation would be refused."""
        trainer = self._trainer
        if trainer.privacy_args.private_eval_epsilon is None:
            return self._refuse_training_rows(trainer.eval_dataset)
        if trainer.compute_metrics is not None:
            raise ValueError(f"compute_metrics would {_RAW}. Leave it out: loss and accuracy are built in.")
        names = ("loss", "accuracy") if trainer.model is None or self._loss.objective().is_classification else ("loss",)
        if (best := trainer.args.metric_for_best_model) and not best.endswith(names):
            raise ValueError(f"A private evaluation gives only {' and '.join(names)}. Change metric_for_best_model.")
        self.are_possible()

    def run_privately(self, dataset: object, prefix: str) -> dict[str, float]:
        trainer, privacy, sets = self._trainer, self._trainer.privacy_args, _by_prefix(dataset, prefix)
        with self._saving_before_a_refusal():
            self.refuse_unsafe()
            sigma, delta, left = self._allowance(sets)
            if left < len(sets) and trainer.is_in_train:
                say(_SPENT)
                return {}
            if left < len(sets):
                raise ValueError(
                    f"private_eval_epsilon={privacy.private_eval_epsilon:g} is spent: it was shared among "
                    f"{counted(self._planned(), 'evaluation')}, the planned ones and one more. "
                    "To have more, plan them with eval_strategy or eval_on_start."
                )
        metrics: dict[str, float] = {}
        for name, rows in sets.items():
            charge = partial(self._account.charge_evaluation, privacy, self._spent.unit_name(rows), delta)
            with self._loss.seeing_private_data(is_raw=False), scope.private_scope(privacy.log_raw_train_metrics):
                means = self._noised_means(rows, sigma, charge)
            self._account.take_on(trainer.model, History())  # it may choose which weights are kept
            for figure, (mean, std) in zip(("loss", "accuracy"), means, strict=False):
                metrics |= {f"{name}_{figure}": mean, f"{name}_{figure}_std": std}
        self._tell_if_noise_decides(metrics)
        trainer.log(metrics)
        trainer.control = trainer.callback_handler.on_evaluate(trainer.args, trainer.state, trainer.control, metrics)
        return metrics

    def _tell_if_noise_decides(self, metrics: Mapping[str, float]) -> None:
        """Best-model selection and early stopping compare one figure between evaluations."""
        name = f"eval_{(self._trainer.args.metric_for_best_model or '').removeprefix('eval_')}"
        if (std := metrics.get(f"{name}_std", 0)) > _TELLING_DIFFERENCE[name.endswith("accuracy")]:
            self._overlap.say_once(
                f"the noise on {name} has a standard deviation of {std:.2g}, which will drown what the choice of the "
                "best model or early stopping compares. Evaluate less often or on more units, or keep the last model."
            )

    def _refuse_training_rows(self, dataset: object) -> None:
        privacy, training = self._trainer.privacy_args, self._trainer.train_dataset
        if dataset is None or training is None or privacy.eval_data_is_public or privacy.log_raw_train_metrics:
            return
        with scope.private_scope():
            for rows in _by_prefix(dataset, "").values():
                self._overlap.refuse_copies(rows, training, privacy.privacy_unit_column)
                if hasattr(rows, "__len__") and self._spent.training_units().are_in(rows):
                    self._overlap.say_once(
                        "some evaluation rows have the id of a training unit. They are taken to be public: if they "
                        "are that person's private rows, set private_eval_epsilon."
                    )

    @contextlib.contextmanager
    def _saving_before_a_refusal(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{error}{self._saver.save_if_unsaved()}") from None

    def _planned(self) -> int:
        trainer, args, sampling = self._trainer, self._trainer.args, self._spent.sampling()
        steps = self._spent.planned_steps()
        every = sampling.steps_per_epoch if args.eval_strategy == "epoch" else args.eval_steps or args.logging_steps
        scheduled = (
            0 if args.eval_strategy == "no" else math.ceil(steps / math.ceil(every * steps if every < 1 else every))
        )
        sets = len(trainer.eval_dataset) if isinstance(trainer.eval_dataset, dict) else 1
        return sets * (scheduled + bool(args.eval_on_start) + trainer.unscheduled_evaluations)

    def _allowance(self, sets: Mapping[str, Indexed]) -> tuple[float, float, int]:
        """σ, δ, and how many evaluations are left."""
        privacy, own, spent = self._trainer.privacy_args, self._account.spending.own.of("evaluation"), self._spent
        # Sampling refuses an empty set. The number of rows is not public, so it is the units that are counted.
        sizes = [spent.sampling(), *(Sampling(spent.units_of(rows, "eval_dataset").count, 1) for rows in sets.values())]
        delta = min([*(size.delta(privacy.target_delta) for size in sizes), *(charge.delta or 1 for charge in own)])
        each, runs = self._planned(), spent.runs
        sigma, left = evaluation_allowance(privacy.private_eval_epsilon, delta, runs * each, own.ledger.entries)
        return sigma, delta, max(0, left - (runs - 1) * each)

    @torch.no_grad()
    def _noised_means(self, dataset: Indexed, sigma: float, charge: Callable[[float], None]) -> list[NoisedMean]:
        trainer, model, layout, outputs = self._trainer, self._trainer.model, self._spent.layout, list[object]()
        modes.enter_eval_mode(model)
        if callable(getattr(trainer.optimizer, "eval", None)):
            trainer.optimizer.eval()
        guard = partial(scope.putting_others_back, set(model.modules()), self._account.inherit)
        objective, privacy = self._loss.objective().wrapped(guard), trainer.privacy_args

        def scores(record: Record) -> list[float]:
            objective.schema.refuse_unknown_labels(record)
            (record,) = MicroBatch.unbatched([objective.schema.without_padding(record)]).to(trainer.args.device).alone
            outputs.clear()
            try:
                with trainer.autocast_smart_context_manager():
                    if not objective.has_labels(record):
                        loss: Tensor | float = 0.0
                    elif layout.runs_whole_model:
                        loss = objective.record_loss(model, dict(record))
                    else:
                        loss = layout.evaluation_loss(model, record)
            finally:
                snapshot.restore()
            if not objective.is_classification:
                return [float(loss)]
            hits = objective.hits(logits_of(outputs[-1]), record["labels"]) if outputs and "labels" in record else 0
            return [float(loss), float(hits)]

        bounds = [privacy.private_loss_bound, *[1.0] * objective.is_classification]
        count = len(self._account.spending.own.of("evaluation"))
        secret = Secret(world.from_first(lambda: Secret.from_seed(privacy.insecure_seed).key("eval", count)))
        records = self._spent.records_of(dataset, self._spent.units_of(dataset, "eval_dataset"), "evaluation")
        is_foreign = foreign_code(model) is not None
        with modes.kept_trainable(model), model.register_forward_hook(lambda _, __, output: outputs.append(output)):
            snapshot = Snapshot(model, is_foreign)
            with without_cudnn():
                means = noised_means(records, scores, bounds, sigma, charge, layout, secret)
        if layout.runs_whole_model:
            scope.refuse_written_weights(snapshot, model, self._account)
        return means


def _by_prefix(dataset: Any, prefix: str) -> dict[str, Indexed]:
    return (
        {f"{prefix}_{name}": rows for name, rows in dataset.items()} if isinstance(dataset, dict) else {prefix: dataset}
    )
