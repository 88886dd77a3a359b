"""A Trainer that keeps a privacy account: what it samples from, its report, and its logs."""

import dataclasses
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainingArguments

from ..arguments import PrivacyArguments
from ..mechanism.draws import Records
from ..mechanism.session import Session
from ..mechanism.units import Rows, Units
from ..notices import rounded_up
from ..parallel.layout import Layout
from ..spending.account import Account, Terms
from ..spending.budget import Sampling, allowance
from ..spending.report import PrivacyReport
from . import refusals


class AccountedTrainer(Trainer):
    privacy_args: PrivacyArguments
    _account: Account
    _layout: Layout
    _accumulation: int  # the user's gradient_accumulation_steps; Trainer's own is 1
    _session: Session | None = None
    _units: Units | None = None
    _is_muted = False  # while the user's code sees a private record

    def privacy_report(self) -> PrivacyReport:
        """The guarantee for the model as it is now."""
        self._inherit()
        self.privacy_args.__post_init__()
        self._account.count_earlier_runs(self.privacy_args)
        return self._account.report(self._account.terms or self._planned_terms())

    def get_total_train_batch_size(self, args: TrainingArguments) -> int:
        return args.per_device_train_batch_size * self._accumulation * self._layout.replicas

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._is_muted:
            return
        self._record_release()
        if not self.privacy_args.log_raw_train_metrics:
            for placeholder in ("loss", "train_loss", "total_flos"):
                logs.pop(placeholder, None)
        if self._session is not None and "learning_rate" in logs:
            logs.update(self._session.take_logs())
        spent = {}
        if self.train_dataset is not None:
            report = self.privacy_report()
            spent["epsilon"] = report.epsilon
            if report.total_epsilon not in (None, report.epsilon):
                spent["total_epsilon"] = report.total_epsilon
        # Callbacks show four digits, rounded to the nearest. The stored history gets the exact values.
        logs.update({name: float(rounded_up(value)) for name, value in spent.items()})
        place = len(self.state.log_history)
        super().log(logs, *args, **kwargs)
        self.state.log_history[place].update(spent)

    def _record_release(self) -> None:
        """Every release puts the count on disk first."""
        if self.privacy_args.log_raw_train_metrics:  # it may have been set since training
            self._account.mark_raw_metrics()
        if self.args.should_save:
            self._account.record(Path(self.args.output_dir))

    def _inherit(self) -> None:
        for model in (self.model, getattr(self, "ref_model", None)):  # a reference model steers every gradient
            if model is not None:
                self._account.inherit(model)

    def _planned_terms(self) -> Terms:
        sampling = self._sampling()
        planned = sampling.planned_steps(self.args.max_steps, self.args.num_train_epochs)
        sigma, _ = allowance(self.privacy_args, sampling, planned)
        return Terms(dataclasses.replace(self.privacy_args), sampling, self._unit_name(self.train_dataset), sigma)

    def _records(self, dataset: Rows, units: Units, description: str) -> Records:
        collator = self.data_collator
        if hasattr(dataset, "remove_columns"):
            if units.column:
                dataset = dataset.remove_columns(units.column)
            dataset = self._remove_unused_columns(dataset, description=description)
        else:
            collator = self._get_collator_with_removed_columns(collator, description=description)
        return Records(dataset, collator, units)

    def _group(self, dataset: Rows, name: str) -> Units:
        refusals.refuse(refusals.dataset_problems(dataset, name))
        return Units(dataset, self.privacy_args.privacy_unit_column, self.privacy_args.max_records_per_unit)

    def _training_units(self) -> Units:
        """As the latest `train()` found them. Each groups the rows afresh."""
        if self.train_dataset is None:
            raise ValueError("DPTrainer has no train_dataset. Pass one.")
        self._units = self._units or self._group(self.train_dataset, "train_dataset")
        return self._units

    def _sampling(self) -> Sampling:
        return Sampling(self._training_units().count, self.get_total_train_batch_size(self.args))

    def _unit_name(self, dataset: Rows) -> str:
        if column := self.privacy_args.privacy_unit_column:
            return getattr(dataset, "unit_description", f"all the records that share a value of '{column}'")
        return getattr(dataset, "record_description", "one record: one row of the training dataset")
