"""A Trainer whose checkpoints are whole or absent, under every layout."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from transformers import Trainer
from transformers.trainer import SCHEDULER_NAME, TRAINER_STATE_NAME
from transformers.trainer_utils import rotate_checkpoints

from ..parallel import world
from ..parallel.replicated import Replicated
from ..parallel.split import Split
from ..spending.storage import flush_to_disk

_STAGING = "_saving"  # Trainer does not push names that begin with an underscore
_REPLACED = "-replaced"


@contextlib.contextmanager
def temporarily(target: Any, **values: Any) -> Iterator[None]:
    previous = {name: getattr(target, name) for name in values}
    vars(target).update(values)
    try:
        yield
    finally:
        vars(target).update(previous)


def last_checkpoint(run_folder: Path) -> str:
    found = [
        path for path in run_folder.glob("checkpoint-*") if re.fullmatch(rf"checkpoint-\d+({_REPLACED})?", path.name)
    ]
    if not found:
        raise ValueError(f"There is no checkpoint in {run_folder} to resume from. Unset resume_from_checkpoint.")
    return str(max(found, key=lambda path: (int(path.name.split("-")[1]), not path.name.endswith(_REPLACED))))


class CheckpointingTrainer(Trainer):
    _layout: Replicated
    _staging: Path | None = None

    def _get_output_dir(self, trial: Any) -> str:
        return str(self._staging or super()._get_output_dir(trial))

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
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
            if best == final or best.is_dir():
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

    def _save_weights(self, folder: str) -> None:
        whole = self._layout.whole_state_dict(self.model) if isinstance(self._layout, Split) else None
        if self.args.should_save:
            self._save(folder, state_dict=whole)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if not isinstance(self._layout, Split):
            return super()._save_optimizer_and_scheduler(output_dir)
        Path(output_dir).mkdir(parents=True, exist_ok=True)
        if world.rank() < torch.distributed.get_world_size(self._layout.model_group):  # one whole model's worth
            self._layout.save_optimizer(self.optimizer, Path(output_dir))
        if self.args.should_save:
            torch.save(self.lr_scheduler.state_dict(), Path(output_dir, SCHEDULER_NAME))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if not isinstance(self._layout, Split):
            return super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None and Path(checkpoint, SCHEDULER_NAME).is_file():
            self._layout.load_optimizer(self.optimizer, Path(checkpoint))
            self.lr_scheduler.load_state_dict(torch.load(Path(checkpoint, SCHEDULER_NAME), weights_only=True))

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        if not isinstance(self._layout, Split):
            return super()._load_from_checkpoint(resume_from_checkpoint, model)
        self._layout.load_weights(self.model, resume_from_checkpoint)

    def _load_best_model(self) -> None:
        if not isinstance(self._layout, Split):
            return super()._load_best_model()
        self._layout.load_weights(self.model, self.state.best_model_checkpoint)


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
