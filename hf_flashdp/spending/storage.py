"""The two files that hold what has been spent. docs/checkpoints.md describes their format.

`privacy.json` travels with a model. `privacy_ledger.json` stays in the run's folder, and is written ahead of
every release, so it also knows of steps that no checkpoint holds.
"""

import dataclasses
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..privacy.ledger import Ledger
from .report import PrivacyReport

FORMAT_VERSION = 1
REPORT_NAME = "privacy.json"
LEDGER_NAME = "privacy_ledger.json"


@dataclass
class Spending:
    """What one run has spent, over all its resumptions. The two marks, once set, stay set."""

    run_id: str
    ledger: Ledger = field(default_factory=Ledger)
    insecure_seed: bool = False
    log_raw_train_metrics: bool = False

    def covering(self, other: "Spending") -> "Spending":
        return Spending(
            self.run_id,
            self.ledger.covering(other.ledger),
            self.insecure_seed or other.insecure_seed,
            self.log_raw_train_metrics or other.log_raw_train_metrics,
        )

    def to_json(self) -> dict[str, Any]:
        marks = {"insecure_seed": self.insecure_seed, "log_raw_train_metrics": self.log_raw_train_metrics}
        return {"history": self.ledger.to_json(), "steps": self.ledger.steps, **marks}

    @classmethod
    def from_json(cls, run_id: Any, data: Any) -> "Spending":
        ledger = Ledger.from_json(data["history"])
        if ledger.steps != data["steps"] or not isinstance(run_id, str):
            raise ValueError("its step count and its history disagree")
        return cls(run_id, ledger, bool(data["insecure_seed"]), bool(data["log_raw_train_metrics"]))


def write_report(folder: Path, report: PrivacyReport, state: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **dataclasses.asdict(report), **state}, indent=2)
    # JSON has no infinity, but 1e999 is valid, and parsers read it as one.
    write_atomically(folder / REPORT_NAME, text.replace('epsilon": Infinity', 'epsilon": 1e999') + "\n")


def read_report(folder: Path) -> tuple[Spending, dict[str, Any]]:
    path = folder / REPORT_NAME
    way_out = "Restore the file, or resume from another checkpoint."
    if not path.is_file():
        raise ValueError(f"Cannot resume: {path} is missing, so the ε already spent is unknown. {way_out}")
    data = _read(path, way_out)
    try:
        spending = Spending.from_json(data["run_id"], data)
        if not all(isinstance(data[key], str) for key in ("unit", "layout")) or not data["epsilon"] >= 0:
            raise ValueError("it has an impossible value")
        if spending.ledger.entries and spending.ledger.entries[-1][:2] != (
            data["noise_multiplier"],
            data["sampling_rate"],
        ):
            raise ValueError("its noise and its history disagree")
        return spending, data
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error, way_out) from None


def read_runs(folder: Path) -> dict[str, Spending]:
    path = folder / LEDGER_NAME
    if not path.is_file():
        return {}
    way_out = "Restore the file, or use another output_dir, with a copy of the newest checkpoint to resume from."
    data = _read(path, way_out)
    try:
        return {run_id: Spending.from_json(run_id, run) for run_id, run in data["runs"].items()}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error, way_out) from None


def write_run(folder: Path, spending: Spending) -> None:
    runs = read_runs(folder)
    runs[spending.run_id] = spending.covering(runs.get(spending.run_id, spending))
    data = {"format_version": FORMAT_VERSION, "runs": {run_id: run.to_json() for run_id, run in runs.items()}}
    write_atomically(folder / LEDGER_NAME, json.dumps(data, indent=2) + "\n")


def _read(path: Path, way_out: str) -> dict[str, Any]:
    try:
        data = json.loads(path.read_text(encoding="utf-8-sig"))
        is_newer = data["format_version"] > FORMAT_VERSION
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error, way_out) from None
    if is_newer:
        raise ValueError(
            f"{path} has format_version {data['format_version']}, which is newer than this hf_flashdp reads "
            f"({FORMAT_VERSION}). Upgrade hf_flashdp."
        )
    return data


def _damaged(path: Path, error: Exception, way_out: str) -> ValueError:
    cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
    return ValueError(f"{path} is damaged ({cause}), so the ε already spent is unknown. {way_out}")


def write_atomically(path: Path, text: str) -> None:
    """After a crash or a full disk, `path` holds either the old text or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"_{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        flush_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    flush_to_disk(path.parent)


def flush_to_disk(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
