"""A file of samples, and beside it the statement of what protects them."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..spending import storage
from ..spending.report import rounded_up

_FIGURES = ("epsilon", "delta", "total_epsilon", "total_delta", "starting_model_epsilon", "unit", "insecure_seed")
_PROMPTS = (
    "The samples inherit the model's ε only if the prompts are public. A prompt taken from private data is not "
    "protected: it is written beside its samples, and shapes them."
)


def statement_for(model: str) -> dict[str, object]:
    figures = _stored_figures(Path(model))
    if figures is None:
        words = f"No privacy guarantee is known for these samples: their model has no {storage.REPORT_NAME}."
        return {"statement": f"{words} Treat them as you would the data that it was trained on.", "model": model}
    return {"statement": f"{_guarantee(figures)} {_PROMPTS}", "model": model, **figures}


def _stored_figures(folder: Path) -> dict[str, object] | None:
    """As they are stored. Nothing is computed again."""
    path = folder / storage.REPORT_NAME
    if not path.is_file():
        return None
    try:
        stored = json.loads(path.read_bytes())
        if not (stored["epsilon"] >= 0 and 0 < stored["delta"] < 1 and stored["format_version"] <= 2):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged, or from a newer hf_flashdp. Restore the file, or upgrade.") from None
    figures = {name: stored[name] for name in _FIGURES if name in stored}
    if "total_epsilon" not in stored:  # format 1 has a total only if no private run came before
        is_whole = stored.get("starting_model_epsilon") is None
        figures |= {f"total_{name}": stored[name] if is_whole else None for name in ("epsilon", "delta")}
    return figures


def _guarantee(figures: Mapping[str, object]) -> str:
    total, own = figures["total_epsilon"], figures["epsilon"]
    if math.inf in (total, own):
        return "No privacy: the model took steps without noise, so ε = inf."
    if isinstance(total, int | float):
        words = (
            f"The model has (ε = {rounded_up(total)}, δ = {figures['total_delta']})-differential privacy for adding "
            f"or removing one unit ({figures.get('unit')}). Any number of samples costs no more."
        )
    else:
        words = f"No total ε is known: the model's last run is not the only one. Its {storage.REPORT_NAME} has more."
    if figures.get("insecure_seed"):
        words += " WARNING: insecure_seed was set, and whoever knows it can remove the noise."
    return f"{words} Whatever the starting model had seen is not covered."


def write(path: Path, samples: Iterable[Mapping[str, object]], statement: Mapping[str, object]) -> Path:
    """Gives the statement's path. Neither file is ever left beside another run's."""
    beside, draft = path.with_name(f"{path.name}.privacy.json"), path.with_name(f"_{path.name}.{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.writelines(map(as_line, samples))
        path.unlink(missing_ok=True)
        text = json.dumps(statement, indent=2, ensure_ascii=False).replace('epsilon": Infinity', 'epsilon": 1e999')
        storage.write_atomically(beside, text + "\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return beside


def as_line(sample: Mapping[str, object]) -> str:
    """In ASCII, so that it survives any terminal, and no reader takes a character of the text for a line's end."""
    return json.dumps(sample, default=str) + "\n"
