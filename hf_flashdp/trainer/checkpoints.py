"""A Trainer whose checkpoints are whole or absent, under every layout."""

import re
import shutil
from functools import partial
from pathlib import Path

from torch import nn
from transformers import TrainerState
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import rotate_checkpoints

from ..parallel import world
from ..parallel.layout import Stock
from ..spending import lineage
from ..spending.files import flush_to_disk
from .accounted import AccountedTrainer
from .attributes import temporarily

_STAGING = "_saving"  # Trainer does not push names that begin with an underscore
_REPLACED = "-replaced"


def last_checkpoint(run_folder: Path) -> str:
    found = [
        path for path in run_folder.glob("checkpoint-*") if re.fullmatch(rf"checkpoint-\d+({_REPLACED})?", path.name)
    ]
    if not found:
        raise ValueError(f"There is no checkpoint in {run_folder} to resume from. Unset resume_from_checkpoint.")
    return str(max(found, key=lambda path: (int(path.name.split("-")[1]), not path.name.endswith(_REPLACED))))


def step_of(checkpoint: Path) -> int:
    if not checkpoint.is_dir():
        raise ValueError(f"Cannot resume: {checkpoint} is not a folder. Give a checkpoint-N folder of the run.")
    try:
        return TrainerState.load_from_json(checkpoint / TRAINER_STATE_NAME).global_step
    except (OSError, TypeError, ValueError):
        raise ValueError(
            f"Cannot resume: {checkpoint} has no readable {TRAINER_STATE_NAME}, so it is not a whole checkpoint. "
            "Resume from another checkpoint-N folder."
        ) from None


class CheckpointingTrainer(AccountedTrainer):
    _staging: Path | None = None

    def _get_output_dir(self, trial: object) -> str:
        return str(self._staging or super()._get_output_dir(trial))

    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        """Write beside the final place and rename. Older checkpoints are removed only after that."""
        run_folder, name = Path(self.args.output_dir), f"checkpoint-{self.state.global_step}"
        staging, final = run_folder / _STAGING, run_folder / name
        if self.args.should_save:
            shutil.rmtree(staging, ignore_errors=True)
        world.barrier()
        try:
            with temporarily(self, _staging=staging), temporarily(self.args, save_total_limit=None, push_to_hub=False):
                super()._save_checkpoint(model, trial)
            best = run_folder / f"checkpoint-{self.state.best_global_step}"
            world.barrier()
            if best == final or self._is_own(best):
                self.state.best_model_checkpoint = str(best)
            if self.args.should_save:
                self.state.save_to_json(staging / name / TRAINER_STATE_NAME)
                _move_into_place(staging / name, final)
        finally:
            if self.args.should_save:
                shutil.rmtree(staging, ignore_errors=True)
        world.barrier()
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(final))
        if self.args.should_save:
            rotate_checkpoints(
                output_dir=str(run_folder),
                save_total_limit=self.args.save_total_limit,
                best_model_checkpoint=self.state.best_model_checkpoint,
                use_mtime=True,
            )

    def _is_own(self, checkpoint: Path) -> bool:
        """A reused output_dir may hold another run's checkpoint for a step that this run evaluated and did not save."""
        return bool(lineage.stored_at(str(checkpoint)).ids & self._account.spending.own_ids)

    def _restore_weights(self, folder: str, stock: Stock) -> None:
        """The model is marked first: whatever fails from here on, it holds these weights."""
        self._account.take_on(self.model, lineage.stored_at(str(folder)))
        self._layout.restore_weights(self.model, folder, stock)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        stock = partial(super()._save_optimizer_and_scheduler, output_dir)
        self._layout.save_optimizer(self.optimizer, self.lr_scheduler, Path(output_dir), stock)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            stock = partial(super()._load_optimizer_and_scheduler, checkpoint)
            self._layout.restore_optimizer(self.optimizer, self.lr_scheduler, Path(checkpoint), stock)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        stock = partial(super()._load_from_checkpoint, resume_from_checkpoint, model)
        self._restore_weights(resume_from_checkpoint, stock)

    def _load_best_model(self) -> None:
        self._restore_weights(self.state.best_model_checkpoint, super()._load_best_model)


def _move_into_place(draft: Path, final: Path) -> None:
    for path in (*draft.rglob("*"), draft):
        flush_to_disk(path)
    replaced = final.with_name(final.name + _REPLACED)  # a folder cannot be renamed over another
    if final.exists():
        shutil.rmtree(replaced, ignore_errors=True)
        final.rename(replaced)
    draft.rename(final)
    flush_to_disk(final.parent)
    shutil.rmtree(replaced, ignore_errors=True)
