"""A Trainer whose weights are saved, pushed and described only together with their own privacy statement."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from transformers.trainer_utils import HubStrategy

from ..spending import lineage, model_card, model_folder, storage
from ..spending.history import History
from .accounted import AccountedTrainer
from .attributes import temporarily

_CARD_SETTINGS = ("learning_rate", "lr_scheduler_type", "optim", "weight_decay", "bf16", "fp16")


class SavingTrainer(AccountedTrainer):
    _saved = History()  # what the weights had cost at the latest save
    _logs_before: Sequence[Mapping[str, float]] = ()  # of evaluations before the first step, which train() forgets

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        folder = Path(output_dir or self.args.output_dir)
        self._inherit()
        whole = self._layout.whole_state_dict(self.model)
        if self.args.should_save:
            with self._receiving(folder) as statement, lineage.saved_with(self.model, statement.spending.history):
                self._save(str(folder), state_dict=whole)
                if not folder.name.startswith("checkpoint-") and self.state.log_history:
                    model_card.write_plot(folder, [*self._logs_before, *self.state.log_history], statement)
        self._saved = self._account.spending.history
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=self.args.hub_revision)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        with self._users_accumulation():
            super().create_model_card(*args, **kwargs)
        self._complete_model_card(kwargs)

    def _complete_model_card(self, given: Mapping[str, object]) -> None:
        """The statement is that of the weights in the folder, which may be another run's, or none."""
        folder = Path(self.args.output_dir)
        if self.is_world_process_zero():
            model_card.make_names_text(folder, [folder.name, getattr(self.model, "name_or_path", ""), *given.values()])
            if (folder / storage.REPORT_NAME).is_file():
                model_card.write_statement(folder, storage.read_statement(folder))

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """Trainer copies the checkpoint's weights to `output_dir` and uploads that, unless it skips this push."""
        is_busy = (push := getattr(self, "push_in_progress", None)) is not None and not push.is_done()
        is_skipped = self.args.hub_strategy == HubStrategy.END or (is_busy and not self.args.hub_always_push)
        if self.is_world_process_zero() and not is_skipped:
            with self._receiving(folder := Path(self.args.output_dir)) as statement:
                model_card.write_statement(folder, statement)
                super()._push_from_checkpoint(checkpoint_folder)

    def _save_if_unsaved(self) -> str:
        """Before a refusal that may end the user's script. Returns a sentence for its message."""
        if self._saved.includes(self._account.spending.own.of("training")):
            return ""
        folder = Path(self.args.output_dir)
        if model_folder.weight_files(folder):
            folder /= f"saved-after-{self._account.spending.ledger.steps}-steps-{self._account.spending.run_id}"
        self.save_model(str(folder), _internal_call=True)
        return f" The trained model has been saved in {folder}."

    @contextlib.contextmanager
    def _receiving(self, folder: Path) -> Iterator[storage.Statement]:
        self._record_release()
        report = self.privacy_report()
        settings = {"base model": getattr(self.model, "name_or_path", None) or "none"}
        settings |= {name: getattr(value := getattr(self.args, name), "value", value) for name in _CARD_SETTINGS}
        statement = storage.Statement(report, self._account.spending, self._layout.name, self._clip_scales(), settings)
        is_source = folder.resolve() in {Path(source).resolve() for source, _ in lineage.sources(self.model)}
        is_adapter = hasattr(self.model, "peft_config")  # which needs the base that it was loaded on
        with self._users_accumulation(), model_folder.receiving_weights(folder, statement, is_source, is_adapter):
            yield statement

    def _users_accumulation(self) -> contextlib.AbstractContextManager[None]:
        return temporarily(self.args, gradient_accumulation_steps=self._accumulation)

    def _clip_scales(self) -> list[float] | None:
        if self._session is None or self.privacy_args.clipping != "adaptive":
            return self._account.clip_scales
        return self._session.clipper.plan.bounds.scales.tolist()
