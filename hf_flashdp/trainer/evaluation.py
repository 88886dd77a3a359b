"""A Trainer that evaluates public data as usual, private data with noise, and training data never."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import TrainerControl

from ..clipping.batches import MicroBatch
from ..clipping.records import Record
from ..clipping.state import Snapshot
from ..losses.objectives import logits_of
from ..mechanism.evaluation import noised_means
from ..mechanism.units import Rows
from ..notices import counted, say
from ..parallel import world
from ..privacy.randomness import Secret
from ..spending.budget import Sampling, evaluation_allowance
from ..spending.history import History
from .overlap import Overlap
from .own_loss import OwnLossTrainer
from .saving import SavingTrainer

_RAW = "see the evaluation data without noise, and private_eval_epsilon says that it is private"


class EvaluatingTrainer(OwnLossTrainer, SavingTrainer):
    unscheduled_evaluations = 1  # calls of evaluate() that private_eval_epsilon provides for, beside eval_strategy's
    control: TrainerControl
    _overlap: Overlap

    def evaluate(self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval") -> Any:
        chosen = self._chosen(eval_dataset)
        if self.privacy_args.private_eval_epsilon is not None and chosen is not None:
            return self._evaluate_privately(_by_prefix(chosen, metric_key_prefix))
        return super().evaluate(eval_dataset, ignore_keys, metric_key_prefix)

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader[Record]:
        self._before_raw_results("evaluating outside DPTrainer.evaluate", self._chosen(eval_dataset))
        return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> DataLoader[Record]:
        self._before_raw_results("predict", test_dataset)
        return super().get_test_dataloader(test_dataset)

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

    def can_evaluate(self) -> bool:
        """Whether there is evaluation data, and if it is private, budget for it."""
        if self.eval_dataset is None or self.privacy_args.private_eval_epsilon is None:
            return self.eval_dataset is not None
        sets = _by_prefix(self.eval_dataset, "")
        return self._evaluation_allowance(sets)[2] >= len(sets)

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        if self.control.should_evaluate and self.eval_dataset is not None and not self.can_evaluate():
            say("private_eval_epsilon is spent, so training goes on without this evaluation.")
            self.control.should_evaluate = False
        super()._maybe_log_save_evaluate(*args, **kwargs)

    def _chosen(self, dataset: object) -> object:
        return (
            self.eval_dataset[dataset]
            if isinstance(dataset, str)
            else self.eval_dataset
            if dataset is None
            else dataset
        )

    def _before_raw_results(self, what: str, dataset: object) -> None:
        """Every evaluation without noise, a subclass's own among them, begins by asking for a data loader."""
        with self._saving_before_a_refusal():
            if self.privacy_args.private_eval_epsilon is not None:
                raise ValueError(f"{what} would {_RAW}. Use evaluate, or call the model yourself on public data.")
            self._refuse_training_rows(dataset)
        self._record_release()

    def _refuse_unsafe_evaluation(self) -> None:
        """Before training, so that no budget is spent on a run whose first evaluation would be refused."""
        if self.privacy_args.private_eval_epsilon is None:
            return self._refuse_training_rows(self.eval_dataset)
        if self.compute_metrics is not None:
            raise ValueError(f"compute_metrics would {_RAW}. Leave it out: loss and accuracy are built in.")
        names = ("loss", "accuracy") if self._objective().is_classification else ("loss",)
        if (best := self.args.metric_for_best_model) and not best.endswith(names):
            raise ValueError(f"A private evaluation gives only {' and '.join(names)}. Change metric_for_best_model.")
        self.can_evaluate()

    def _refuse_training_rows(self, dataset: object) -> None:
        privacy = self.privacy_args
        if not (
            dataset is None
            or self.train_dataset is None
            or privacy.eval_data_is_public
            or privacy.log_raw_train_metrics
        ):
            for rows in _by_prefix(dataset, "").values():
                self._overlap.refuse_copies(rows, self.train_dataset, privacy.privacy_unit_column)
                if hasattr(rows, "__len__") and self._training_units().are_in(rows):
                    self._overlap.say_once(
                        "some evaluation rows have the id of a training unit. They are taken to be public: if they "
                        "are that person's private rows, set private_eval_epsilon."
                    )

    @contextlib.contextmanager
    def _saving_before_a_refusal(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{error}{self._save_if_unsaved()}") from None

    def _planned_evaluations(self) -> int:
        args, sampling = self.args, self._sampling()
        steps = sampling.planned_steps(args.max_steps, args.num_train_epochs)
        every = sampling.steps_per_epoch if args.eval_strategy == "epoch" else args.eval_steps or args.logging_steps
        scheduled = (
            0 if args.eval_strategy == "no" else math.ceil(steps / math.ceil(every * steps if every < 1 else every))
        )
        sets = len(self.eval_dataset) if isinstance(self.eval_dataset, dict) else 1
        return sets * (scheduled + bool(args.eval_on_start) + self.unscheduled_evaluations)

    def _evaluation_allowance(self, sets: Mapping[str, Rows]) -> tuple[float, float, int]:
        """σ, δ, and how many evaluations are left."""
        privacy, own = self.privacy_args, self._account.spending.own.of("evaluation")
        assert privacy.private_eval_epsilon is not None
        # Sampling refuses an empty set. The number of rows is not public, so it is the units that are counted.
        sizes = [self._sampling(), *(Sampling(self._group(rows, "eval_dataset").count, 1) for rows in sets.values())]
        delta = min([*(size.delta(privacy.target_delta) for size in sizes), *(s.delta or 1 for s in own)])
        planned = self._planned_evaluations()
        sigma, left = evaluation_allowance(privacy.private_eval_epsilon, delta, planned, own.ledger.entries)
        return sigma, delta, left

    def _evaluate_privately(self, sets: Mapping[str, Rows]) -> dict[str, float]:
        with self._saving_before_a_refusal():
            self._refuse_unsafe_evaluation()
            sigma, delta, left = self._evaluation_allowance(sets)
            if left < len(sets) and self.is_in_train:
                say("private_eval_epsilon is spent, so training goes on without this evaluation.")
                return {}
            if left < len(sets):
                raise ValueError(
                    f"private_eval_epsilon={self.privacy_args.private_eval_epsilon:g} is spent: it was shared among "
                    f"{counted(self._planned_evaluations(), 'evaluation')}, the planned ones and one more. "
                    "To have more, plan them with eval_strategy or eval_on_start."
                )
        metrics: dict[str, float] = {}
        for prefix, rows in sets.items():
            with self._seeing_private_data(is_raw=False):
                means = self._noised_means(rows, sigma)
            self._account.charge_evaluation(self.privacy_args, self._unit_name(rows), sigma, delta)
            self._account.take_on(self.model, History())  # it may choose which weights are kept
            metrics |= {f"{prefix}_{name}": value for name, value in zip(("loss", "accuracy"), means, strict=False)}
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    @torch.no_grad()
    def _noised_means(self, dataset: Rows, sigma: float) -> list[float]:
        model, objective, outputs = self.model.eval(), self._objective(), list[object]()
        if callable(getattr(self.optimizer, "eval", None)):
            self.optimizer.eval()
        snapshot = Snapshot(model)

        def scores(record: Record) -> list[float]:
            (record,) = MicroBatch.unbatched([objective.schema.prepared(record)]).to(self.args.device).alone
            outputs.clear()
            try:
                with self.autocast_smart_context_manager():
                    if not objective.has_labels(record):
                        loss: Tensor | float = 0.0
                    elif self._layout.runs_whole_model:
                        loss = objective.record_loss(model, dict(record))
                    else:
                        loss = self._layout.evaluation_loss(model, record)
            finally:
                snapshot.restore()
            if not objective.is_classification:
                return [float(loss)]
            hits = objective.hits(logits_of(outputs[-1]), record["labels"]) if outputs and "labels" in record else 0
            return [float(loss), float(hits)]

        bounds = [self.privacy_args.private_loss_bound, *[1.0] * objective.is_classification]
        count = len(self._account.spending.own.of("evaluation"))
        secret = Secret(world.from_first(lambda: Secret.from_seed(self.privacy_args.insecure_seed).key("eval", count)))
        records = self._records(dataset, self._group(dataset, "eval_dataset"), "evaluation")
        with model.register_forward_hook(lambda _, __, output: outputs.append(output)):
            return noised_means(records, scores, bounds, sigma, self._layout, secret)


def _by_prefix(dataset: Any, prefix: str) -> dict[str, Rows]:
    return (
        {f"{prefix}_{name}": rows for name, rows in dataset.items()} if isinstance(dataset, dict) else {prefix: dataset}
    )
