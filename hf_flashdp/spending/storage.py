"""The two files that hold what has been spent. docs/checkpoints.md describes their formats.

`privacy.json` lies beside the weights that it describes. `privacy_ledger.json` stays in the run's folder, and is
written ahead of every release, so it also knows of steps that no checkpoint holds.
"""

import contextlib
import dataclasses
import datetime
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core import accounting
from ..core.ledger import Charge, Ledger
from .figures import ENTRY_KEYS, Figures, listed
from .files import is_weights, short_hash, write_json

FORMAT_VERSION = 4
REPORT_NAME = "privacy.json"
LEDGER_NAME = "privacy_ledger.json"
SCHEMA_NAME = "synthesis.json"  # what `synthesize` has learnt of a table's columns
Json = dict[str, Any]


def _versions() -> dict[str, str]:
    """Return the versions of the libraries that the guarantee depends on, of those that this process has loaded."""
    names = ("hf_flashdp", "torch", "transformers", "accelerate", "peft", "trl")
    return {name: str(version) for name in names if (version := getattr(sys.modules.get(name), "__version__", None))}


@dataclass(frozen=True)
class Statement:
    """The contents of `privacy.json`. Formats 1 and 2 have no files, date or versions."""

    figures: Figures
    ledger: Ledger
    layout: str = "none"
    clip_scales: list[float] | None = None
    settings: Mapping[str, object] = field(default_factory=dict)  # for the model card
    files: Mapping[str, str] | None = None  # the SHA-256 of each that was written with it, by its path in the folder
    date: str | None = field(default_factory=lambda: datetime.datetime.now(datetime.UTC).date().isoformat())
    versions: Mapping[str, str] = field(default_factory=_versions)

    @property
    def weights(self) -> dict[str, str] | None:
        return None if self.files is None else {name: self.files[name] for name in filter(is_weights, self.files)}

    @property
    def is_of_columns_alone(self) -> bool:
        """Whether it covers a table's noised columns, which stand for weights, and no language model."""
        return list(self.files or ()) == [SCHEMA_NAME]

    def covering(self, charges: Iterable[Charge]) -> "Statement":
        """Return this statement with these charges too, and with its figures computed afresh."""
        ledger = self.ledger | charges
        return dataclasses.replace(self, figures=self.figures.covering(ledger), ledger=ledger)


def write_statement(folder: Path, statement: Statement) -> None:
    data = {"format_version": FORMAT_VERSION, **vars(statement.figures), **_counts(statement.ledger)}
    data |= {key: getattr(statement, key) for key in ("layout", "weights", "files", "date", "versions", "clip_scales")}
    write_json(folder / REPORT_NAME, data | {"run_id": statement.ledger.run_id, "settings": statement.settings})


def read_statement(folder: Path, way_out: str = "Restore the file.") -> Statement:
    with _reading(folder / REPORT_NAME, way_out) as data:
        if not all(isinstance(data[key], str) for key in ("unit", "layout")) or not data["epsilon"] >= 0:
            raise ValueError("its unit, layout or epsilon has an impossible value")
        version = data["format_version"]
        ledger = _ledger(data["run_id"], data, version, folder)
        entries = ledger.own("training").entries
        if entries and entries[-1][:2] != (data["noise_multiplier"], data["sampling_rate"]):
            raise ValueError("its noise and its history disagree")
        figures = Figures(**{key: data[key] for key in data.keys() & vars(Figures())} | {"delta": data["delta"]})
        # Format 3 lists only the weights, and none if its save was cut short.
        files = None if version < 3 else data["weights"] or {} if version == 3 else data["files"]
        files = files and dict(files)
        kept = data["layout"], data.get("clip_scales"), data.get("settings", {}), files, data.get("date")
        statement = Statement(figures, ledger, *kept, dict(data.get("versions", {})))
        return statement.covering(()) if version == 1 else statement  # which has no total


def read_runs(folder: Path) -> dict[str, Ledger]:
    if not (folder / LEDGER_NAME).is_file():
        return {}
    way_out = "Restore the file, or use another output_dir, with a copy of the newest checkpoint to resume from."
    with _reading(folder / LEDGER_NAME, way_out) as data:
        version = data["format_version"]
        return {run_id: _ledger(run_id, run, version, folder) for run_id, run in data["runs"].items()}


def write_run(folder: Path, ledger: Ledger) -> None:
    """Merge a run's ledger into the folder's file. The run that wrote last is listed last."""
    runs = read_runs(folder)
    joined = ledger | ()
    joined.take_over(runs.pop(ledger.run_id, ledger))
    runs[ledger.run_id] = joined
    counts = {run_id: _counts(run) for run_id, run in runs.items()}
    write_json(folder / LEDGER_NAME, {"format_version": FORMAT_VERSION, "runs": counts})


def _counts(ledger: Ledger) -> Json:
    own = {"history": listed(ledger.own("training")), "steps": ledger.steps_taken}
    return own | {"stretches": ledger.to_json(), "own_stretches": sorted(ledger.own_ids)}


def _ledger(run_id: object, data: Json, version: int, folder: Path) -> Ledger:
    if sum(entry["steps"] for entry in data["history"]) != data["steps"] or not isinstance(run_id, str):
        raise ValueError("its step count and its history disagree")
    if version == 1:
        return _from_format_1(run_id, data, folder)
    ledger = Ledger(Ledger.from_json(data["stretches"]), data["own_stretches"], run_id)
    if listed(ledger.own("training")) != data["history"]:
        raise ValueError(f"its history of {data['steps']} steps and its stretches of {ledger.steps_taken} disagree")
    return ledger


def _from_format_1(run_id: str, data: Json, folder: Path) -> Ledger:
    """Build a ledger from a file of format 1, which has no ids for its charges.

    Seeded runs share a `run_id`, and so do two resumes of one checkpoint, so an id is made of the run's folder too. The
    same steps, copied elsewhere, then count twice, which is safe.
    """
    home = folder.resolve()
    if not (home / LEDGER_NAME).is_file() and run_id in load(home.parent / LEDGER_NAME).get("runs", ()):
        home = home.parent
    # Its ledger names no unit, but a statement of the same run does.
    statements = map(load, (folder / REPORT_NAME, *folder.glob(f"*/{REPORT_NAME}")))
    units = (each["unit"] for each in (data, *statements) if each.get("run_id") == run_id and "unit" in each)
    unit = next(units, "a unit that its ledger does not record")
    marks = bool(data["insecure_seed"]), bool(data["log_raw_train_metrics"])
    latest_first = accounting.merged(tuple(entry[key] for key in ENTRY_KEYS) for entry in data["history"][::-1])
    own = Ledger(
        Charge(short_hash((run_id, str(home), sigma, rate)), "training", unit, sigma, rate, steps, None, *marks)
        for sigma, rate, steps in latest_first[::-1]
    )
    start = data.get("starting_model_epsilon")
    earlier = [] if start is None else [Charge(short_hash((run_id, str(home), "start")), "untraced", epsilon=start)]
    return Ledger([*earlier, *own], own.by_id, run_id)


def load(path: Path) -> Json:
    """Return the object in a JSON file, or an empty one if the file is missing or holds anything else."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        return dict(json.loads(path.read_bytes()))
    return {}


@contextlib.contextmanager
def _reading(path: Path, way_out: str) -> Iterator[Json]:
    if not path.is_file():
        raise ValueError(f"{path} is missing, so the ε already spent is unknown. {way_out}")
    try:
        data = json.loads(path.read_bytes())
        if data["format_version"] <= FORMAT_VERSION:
            yield data
            return
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is damaged ({cause}), so the ε already spent is unknown. {way_out}") from None
    raise ValueError(
        f"{path} has format_version {data['format_version']}, which is newer than this hf_flashdp reads "
        f"({FORMAT_VERSION}). Upgrade hf_flashdp."
    )
