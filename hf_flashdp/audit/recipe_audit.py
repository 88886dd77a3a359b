"""A recipe's own model, trained on its own data with canaries among it, and attacked by their losses."""

import copy
import dataclasses
import functools
import tempfile

import numpy as np
from numpy.typing import NDArray

from ..core.units import Units
from ..data import corpus
from ..recipes.assembly import assemble
from ..recipes.options import Options
from ..report.privacy_report import PrivacyReport
from ..trainer import DPTrainer
from ..trainer.layouts import wants_sharding
from ..trainer.silent import SilentTrainer
from . import one_run
from .text_canaries import Canaries, Planted

# An audit keeps no model, tells no tracker, evaluates nothing and resumes nothing.
_OFF: dict[str, object] = {
    "save_strategy": "no",
    "eval_strategy": "no",
    "report_to": "none",
    "resume_from_checkpoint": None,
}
_OFF |= dict.fromkeys(("push_to_hub", "load_best_model_at_end", "do_eval", "eval_on_start"), False)
_NO_VALIDATION = dict.fromkeys(("validation_file", "validation_dataset_name", "validation_dataset_config_name"))


def usual_canaries(units: int) -> int:
    return min(1000, max(100, units // 10))


class RecipeAudit:
    """One private run of a recipe with canaries, and on request the same run without privacy."""

    def __init__(self, options: Options, canaries: int | None, confidence: float) -> None:
        training = {key: value for key, value in options.training.items() if key != "enable_jit_checkpoint"} | _OFF
        data = dataclasses.replace(options.data, **_NO_VALIDATION)  # type: ignore[arg-type]
        privacy = dataclasses.replace(options.privacy, private_eval_epsilon=None)
        self._assembly = assembly = assemble(options._replace(data=data, privacy=privacy, training=training))
        if wants_sharding(assembly.args) or options.model.pipeline_stages > 1:
            raise ValueError(
                "An audit needs the whole model on each device. Unset fsdp and pipeline_stages, and if the model is "
                "then too large, audit a smaller one or set lora_r."
            )
        units = Units(assembly.train, privacy.privacy_unit_column, privacy.max_records_per_unit).count
        embedded = assembly.config.get_text_config().vocab_size
        self.canaries = Canaries(canaries or usual_canaries(units), assembly.tokenizer, assembly.block_size, embedded)
        self._confidence = confidence
        self._before: NDArray[np.float64] | None = None

    def with_privacy(self) -> tuple[PrivacyReport, one_run.Attack]:
        trainer = self._assembly.trainer(Planted(self._assembly.train, self.canaries, keeps_places=True))
        delta = trainer.privacy_report().delta  # this chooses σ, so an impossible budget fails before any work
        attack = self._attack(trainer, delta)
        return trainer.privacy_report(), attack

    def without_privacy(self, delta: float) -> one_run.Attack:
        with tempfile.TemporaryDirectory() as folder:
            args = copy.copy(self._assembly.args)
            args.output_dir, args.logging_strategy = folder, type(args.logging_strategy)("no")
            records = Planted(self._assembly.train, self.canaries, keeps_places=False)
            trainer = SilentTrainer(self._assembly.load_model(), args, corpus.collate, records)
            return self._attack(trainer, delta)

    def _attack(self, trainer: DPTrainer | SilentTrainer, delta: float) -> one_run.Attack:
        args = trainer.args
        losses = functools.partial(self.canaries.losses, trainer.model, args.device, args.per_device_eval_batch_size)
        if self._before is None:  # both runs start from the same weights
            self._before = losses()
        trainer.train()
        return one_run.attack(_scores(self._before, losses()), self.canaries.is_member, delta, self._confidence)


def _scores(before: NDArray[np.float64], after: NDArray[np.float64]) -> NDArray[np.float64]:
    """How much lower each loss is than its starting value predicts. Training on some random words helps with all."""
    if not np.isfinite([before, after]).all():
        raise ValueError("The model's loss is not finite, so there is nothing to attack. Lower learning_rate.")
    known = np.stack([before, np.ones_like(before)], axis=1)
    return known @ np.linalg.lstsq(known, after, rcond=None)[0] - after
