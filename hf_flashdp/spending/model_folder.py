"""Saving into a folder so that its statement, at every moment, describes every weight in it."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path

from ..notices import say
from . import model_card, storage

WEIGHTS = ("model*.safetensors*", "pytorch_model*.bin*", "adapter_model.*")


def weight_files(folder: Path) -> set[Path]:
    return {path.relative_to(folder) for pattern in WEIGHTS for path in folder.glob(pattern)}


@contextlib.contextmanager
def receiving_weights(folder: Path, statement: storage.Statement, is_source: bool, is_adapter: bool) -> Iterator[None]:
    """Write `statement`, for the weights that the body saves. `is_source`: the model was loaded from `folder`.

    Weights that it does not describe are first moved aside with their own statement. If the new ones replace them
    file for file, as Trainer would, they are then deleted; if the save fails, they come back.
    """
    old = weight_files(folder)
    base = {path for path in old if is_source and is_adapter and not path.name.startswith("adapter_")}
    old -= base
    aside = _move_aside(folder, old) if old and not _is_described(folder, statement, is_source) else None
    try:
        storage.write_statement(folder, statement)
        yield
    except BaseException:
        if aside or not (old or base):
            for path in (*weight_files(folder) - base, Path(storage.REPORT_NAME)):
                (folder / path).unlink(missing_ok=True)
        if aside:
            for path in list(aside.iterdir()):
                path.replace(folder / path.name)
            aside.rmdir()
        raise
    model_card.write_statement(folder, statement)
    if aside and old <= weight_files(folder):
        shutil.rmtree(aside)
    elif aside:
        say(f"{folder} held other weights, which the new privacy statement does not describe. They are now in {aside}.")


def _is_described(folder: Path, statement: storage.Statement, is_source: bool) -> bool:
    if not (folder / storage.REPORT_NAME).is_file():
        return is_source
    try:
        return statement.spending.history.includes(storage.read_statement(folder).spending.history)
    except ValueError:
        return False


def _move_aside(folder: Path, weights: set[Path]) -> Path:
    names = (f"_previous-{number}" for number in itertools.count(1))  # Trainer does not push names that begin with _
    aside = folder / next(name for name in names if not (folder / name).exists())
    configurations = {"adapter_config.json" if path.name.startswith("adapter_") else "config.json" for path in weights}
    others = [Path(name) for name in (storage.REPORT_NAME, model_card.PLOT_NAME, *configurations)]
    aside.mkdir()
    for path in (*weights, *(path for path in others if (folder / path).is_file())):
        (folder / path).rename(aside / path)
    if (folder / model_card.CARD_NAME).is_file():
        shutil.copy(folder / model_card.CARD_NAME, aside)
        model_card.remove_statement(folder)
    return aside
