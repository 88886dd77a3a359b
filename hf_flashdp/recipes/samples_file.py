"""A file of samples, and beside it the statement of what protects them."""

import json
import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..report.privacy_report import CHANGED, PrivacyReport
from ..spending import reader
from ..spending.files import write_atomically
from . import tables

if TYPE_CHECKING:
    from pyarrow import Schema
    from torch import nn

_FIGURES = ("total_epsilon", "total_delta", "eval_epsilon", "eval_delta", "unit", "insecure_seed", "weights_changed")
_START = "Whatever the starting model had seen outside private training is not covered."
_PROMPTS = (
    "The samples inherit the model's ε only if the prompts are public. A prompt taken from private data is not "
    "protected: it is written beside its samples, and shapes them."
)


def statement_for(model: str, loaded: "nn.Module | None", are_prompts_given: bool = True) -> dict[str, object]:
    """`loaded` is what has been loaded from the folder `model`, or None if that holds columns alone."""
    from ..spending.lineage import history_of

    statement = (
        reader.checked(Path(model)) if loaded is None else reader.covering(Path(model), history_of(model, loaded))
    )
    if statement is None:
        words = "No privacy guarantee is known for these samples: their model has no history of private training."
        return {"statement": f"{words} Treat them as you would the data that it was trained on.", "model": model}
    report = PrivacyReport.of_statement(statement)
    # The samples depend on every run behind the weights, so the last run's own ε is not theirs.
    figures = {"epsilon": report.total_epsilon, "delta": report.total_delta}
    figures |= {name: getattr(report, name) for name in _FIGURES}
    words = _guarantee(report) + f" {_START}" * (loaded is not None) + f" {_PROMPTS}" * are_prompts_given
    return {"statement": words, "model": model, **figures}


def _guarantee(report: PrivacyReport) -> str:
    words = report.headline()
    if report.total_epsilon not in (None, math.inf):
        words = f"The model has {words} The unit is {report.unit}. Any number of samples costs no more."
    if report.weights_changed:
        words += f" WARNING: {CHANGED}."
    if report.insecure_seed:
        words += " WARNING: insecure_seed was set, and whoever knows it can remove the noise."
    return words


def statement_beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.privacy.json")


def refuse_to_replace(path: Path, inputs: list[Path]) -> None:
    if path.is_dir() or statement_beside(path).is_dir() or (os.path.lexists(path) and not path.is_file()):
        raise ValueError(f"{path} is not a file. Give --output_file a name such as samples.jsonl.")
    holds_samples = statement_beside(path).is_file()
    if path.resolve() in inputs or (path.is_file() and path.stat().st_size and not holds_samples):
        raise ValueError(
            f"The samples would replace {path}, which is an input or another file. Give another --output_file."
        )
    try:  # the longest name that `write` uses, in the nearest folder that exists
        with tempfile.TemporaryDirectory(dir=next(filter(os.path.lexists, path.absolute().parents))) as trial:
            Path(trial, f"_{statement_beside(path).name}.{os.getpid()}").touch()
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}. Give another --output_file.") from None


def write(
    path: Path, samples: Iterable[Mapping[str, object]], statement: Mapping[str, object], types: "Schema | None" = None
) -> Path:
    """Gives the statement's path. `types` are for Parquet. Neither file is ever left beside another run's."""
    beside, draft = statement_beside(path), path.with_name(f"_{path.name}.{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        tables.writer_for(path, types)(draft, samples)
        path.unlink(missing_ok=True)
        text = json.dumps(statement, indent=2, ensure_ascii=False).replace('epsilon": Infinity', 'epsilon": 1e999')
        write_atomically(beside, text + "\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return beside
