"""One trainer's privacy account: what it has spent, what it inherits on a resume, and its report."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from transformers.utils import cached_file

from ..arguments import PrivacyArguments
from ..notices import say
from ..parallel import world
from ..privacy import accounting
from ..privacy.ledger import Ledger
from . import storage
from .budget import STATISTIC_SHARE, Sampling
from .report import PrivacyReport, adds_up


class Account:
    def __init__(self, privacy: PrivacyArguments) -> None:
        run_id = os.urandom(8).hex() if privacy.insecure_seed is None else "seeded"
        self.spending = storage.Spending(run_id)
        self.noise_multiplier: float | None = None  # once it is chosen
        self.starting_model_epsilon: float | None = None
        self.clip_scales: list[float] | None = None  # adaptive clipping's state
        self._recorded: tuple[Path, int] | None = None

    @property
    def ledger(self) -> Ledger:
        return self.spending.ledger

    def start(self, run_folder: Path, model: Any) -> None:
        """Tell of earlier private training that this run's ε does not include."""
        if self.ledger.steps:
            return
        if world.from_first(lambda: bool(storage.read_runs(run_folder))):
            say(f"{run_folder} holds an earlier private run. If it used the same data, its ε adds to this one's.")
        self.starting_model_epsilon = world.from_first(lambda: _epsilon_carried_by(model))
        if self.starting_model_epsilon is not None:
            say(f"{adds_up(self.starting_model_epsilon)}.")

    def resume(self, checkpoint: Path, run_folder: Path, unit: str, layout: str, global_step: int) -> None:
        """Take over the checkpoint's count, or the run's if more than that has been released."""
        saved, data = world.from_first(lambda: storage.read_report(checkpoint))
        if saved.ledger.steps < global_step:
            raise ValueError(
                f"{checkpoint / storage.REPORT_NAME} counts {saved.ledger.steps} steps, but the checkpoint is at step "
                f"{global_step}. Restore the checkpoint's own file, or resume from another checkpoint."
            )
        if data["unit"] != unit:
            raise ValueError(
                f"Cannot resume: the checkpoint protects '{data['unit']}', and this run '{unit}', so their ε cannot "
                "be combined. Restore the earlier settings, or start a new run from the checkpoint's model."
            )
        if data["layout"] != layout:
            raise ValueError(
                f"Cannot resume: the checkpoint's optimizer state is laid out for {data['layout']}, and this run "
                f"uses {layout}. Launch it as before."
            )
        folders = (checkpoint.resolve().parent, run_folder)
        runs = world.from_first(lambda: [storage.read_runs(folder).get(saved.run_id) for folder in folders])
        if not any(runs):
            say(
                f"{checkpoint} is not in its run's folder, so it resumes from its own count of {saved.ledger.steps} "
                "steps. Any later steps that the run released are not included."
            )
        spending = saved
        for other in (*runs, self.spending if self.spending.run_id == saved.run_id else None):
            spending = spending.covering(other) if other else spending
        if repeated := spending.ledger.steps - saved.ledger.steps:
            say(f"{repeated} steps after this checkpoint had released results. They stay charged to ε.")
        self.spending, self._recorded = spending, None
        self.starting_model_epsilon, self.clip_scales = data.get("starting_model_epsilon"), data.get("clip_scales")

    def mark(self, privacy: PrivacyArguments) -> None:
        self.spending.insecure_seed |= privacy.insecure_seed is not None
        self.spending.log_raw_train_metrics |= privacy.log_raw_train_metrics

    def record(self, run_folder: Path) -> None:
        """Put the count on disk. It comes before anything is released."""
        if self.ledger.steps and self._recorded != (run_folder, self.ledger.steps):
            storage.write_run(run_folder, self.spending)
            self._recorded = (run_folder, self.ledger.steps)

    def report(self, privacy: PrivacyArguments, sampling: Sampling, unit: str) -> PrivacyReport:
        self.mark(privacy)
        delta = sampling.delta(privacy.target_delta)
        spent = accounting.bound(self.ledger.entries, delta)
        sigma, rate = self.ledger.entries[-1][:2] if self.ledger.entries else (self.noise_multiplier, sampling.rate)
        assert sigma is not None
        extras = {"adaptive clipping counts": privacy.clipping == "adaptive", "training loss": privacy.log_private_loss}
        released = [name for name, is_on in extras.items() if is_on]
        return PrivacyReport(
            epsilon=spent.epsilon,
            delta=delta,
            noise_multiplier=sigma,
            sampling_rate=rate,
            steps=self.ledger.steps,
            accountant=spent.accountant,
            history=self.ledger.to_json(),
            target_epsilon=None if privacy.target_epsilon is None else float(privacy.target_epsilon),
            unit=unit,
            dataset_size=sampling.population,
            expected_batch_size=sampling.batch_size,
            per_sample_max_grad_norm=float(privacy.per_sample_max_grad_norm),
            clipping=privacy.clipping,
            clipping_function=privacy.clipping_function,
            gradient_noise_multiplier=sigma / (1 - len(released) * STATISTIC_SHARE) ** 0.5,
            also_released=released,
            insecure_seed=self.spending.insecure_seed,
            log_raw_train_metrics=self.spending.log_raw_train_metrics,
            starting_model_epsilon=self.starting_model_epsilon,
        )


def _epsilon_carried_by(model: Any) -> float | None:
    """The ε in the `privacy.json` of a model's folder or repository, plus that of the model it started from."""
    source = str(getattr(model, "name_or_path", ""))
    path = Path(source, storage.REPORT_NAME)
    if source and (revision := getattr(getattr(model, "config", None), "_commit_hash", None)):  # from the hub
        with contextlib.suppress(OSError):
            path = Path(cached_file(source, storage.REPORT_NAME, revision=revision))
    if not source or not path.is_file():
        return None
    try:
        data: Any = json.loads(path.read_text(encoding="utf-8-sig"))
        return float(data["epsilon"]) + float(data.get("starting_model_epsilon") or 0)
    except (KeyError, TypeError, ValueError):
        say(f"{path} cannot be read. If that model was trained on the same data, its ε adds up with this run's.")
        return None
