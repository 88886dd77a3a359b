"""The one writer. A save is written whole into an empty folder, sealed with its statement, and only then moved in.

The moves are first listed in a journal. Without a journal nothing has moved, and with one, whoever comes next finishes
them. The old statement leaves first and the new one arrives last, so no mixture ever lies beside a statement.
"""

import contextlib
import dataclasses
import itertools
import re
import shutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from ..notices import say
from . import storage
from .files import files_in, flush_to_disk, hash_of, is_weights, weight_files, write_json
from .lock import LOCK_NAME, locked
from .storage import REPORT_NAME, Statement

STAGING = "_saving"  # Trainer does not push names that begin with an underscore
_JOURNAL = Path(STAGING, "moves.json")
_DISCARDED = f"{STAGING}/replaced"


@contextlib.contextmanager
def staged(folder: Path, name: str = "model") -> Iterator[Path]:
    """Lock `folder`, and give an empty draft in it. What has not been moved in at the end is deleted."""
    with locked(folder):
        _finish_moves(folder)
        try:
            (draft := folder / STAGING / name).mkdir(parents=True)
            yield draft
        finally:
            if not (folder / _JOURNAL).exists():
                shutil.rmtree(folder / STAGING, ignore_errors=True)


def is_empty(folder: Path) -> bool:
    """Whether the folder is empty, apart from what a killed save may have left."""
    return all(path.name.startswith((STAGING, LOCK_NAME)) for path in folder.iterdir())


def seal(draft: Path, statement: Statement, describe: Callable[[Statement], None]) -> None:
    """Add the statement, with every file's hash. `describe` writes the card, which shows the hashes of the weights.

    Any files that `statement` lists already are those that stay in the folder, such as an adapter's base.
    """
    files = dict(statement.files or {}) | {name: hash_of(draft / name) for name in filter(is_weights, files_in(draft))}
    describe(dataclasses.replace(statement, files=files))
    files |= {name: hash_of(draft / name) for name in files_in(draft) if not is_weights(name)}
    storage.write_statement(draft, dataclasses.replace(statement, files=files))
    for path in (*draft.rglob("*"), draft):
        flush_to_disk(path)


def move_checkpoint(draft: Path) -> None:
    """Move a sealed draft into place as a folder of its own name, replacing any that has that name."""
    _move(draft.parent.parent, [(draft.name, _DISCARDED), (f"{STAGING}/{draft.name}", draft.name)])


def move_model(draft: Path, staying: Collection[str], saved_aside: Collection[str]) -> None:
    """Move the sealed draft's files in. The folder's old model leaves, but for the files that are `staying`.

    If the new weights take the place of the old ones, as under Trainer, those are deleted. Otherwise the old model is
    kept, with its own statement. So are the files that are to be `saved_aside`.
    """
    folder = draft.parent.parent
    new = files_in(draft)
    stored = storage.load(folder / REPORT_NAME)
    covered = {*(stored.get("files") or ()), *weight_files(folder)}.difference(staying)
    weights = {name for name in covered if is_weights(name) and (folder / name).is_file()}
    is_replaced = set(map(_without_shard, weights)) <= set(map(_without_shard, new))
    # An early statement lists no files, but its weights load only with their configuration.
    leaving = {*weights, *new} if is_replaced else {*covered, *new, "config.json", "adapter_config.json"} - {*staying}
    aside = next(name for number in itertools.count(1) if not (folder / (name := f"_previous-{number}")).exists())
    kept = set(saved_aside) if is_replaced else leaving
    moves = [
        (name, f"{aside if name in kept else _DISCARDED}/{name}")
        for name in sorted(leaving | kept, key=REPORT_NAME.__ne__)
        if (folder / name).is_file()
    ]
    moves += [(f"{STAGING}/{draft.name}/{name}", name) for name in sorted(new, key=REPORT_NAME.__eq__)]
    _move(folder, moves)
    if (folder / aside).exists():
        what = "a model card from elsewhere" if is_replaced else "other weights"
        what = "an earlier run's results" if is_replaced and REPORT_NAME in kept else what
        say(f"{folder} held {what}, which the new privacy statement does not describe. See {folder / aside}.")


def _without_shard(name: str) -> str:
    return re.sub(r"-\d+-of-\d+|\.index\.json", "", name).replace("adapter_extras", "adapter_model")


def _move(folder: Path, moves: list[tuple[str, str]]) -> None:
    write_json(folder / _JOURNAL, {"moves": moves})
    _finish_moves(folder)


def recover(folder: Path) -> None:
    """Finish a save that a failure or a kill cut short, before the folder is read. It may be a checkpoint's."""
    for root in (folder.resolve().parent, folder):
        moves = storage.load(root / _JOURNAL).get("moves", ())
        if moves and (root is folder or moves[-1][1] == folder.resolve().name):
            with locked(root):
                _finish_moves(root)


def _finish_moves(folder: Path) -> None:
    """Make the journal's moves, and delete the staging folder.

    It can be repeated safely: a move whose target exists has been made.
    """
    moves = [[folder / name for name in move] for move in storage.load(folder / _JOURNAL).get("moves", ())]
    if not all(path.parent.resolve().is_relative_to(folder.resolve()) for move in moves for path in move):
        raise ValueError(f"{folder / _JOURNAL} names files outside its folder. Delete it.")
    # A file that has arrived must not be taken for the one that was there before.
    has_arrivals = any(not source.exists() for source, _ in moves if source.is_relative_to(folder / STAGING))
    for source, target in moves:
        if source.exists() and not target.exists() and (source.is_relative_to(folder / STAGING) or not has_arrivals):
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    for parent in {target.parent for _, target in moves if target.exists()}:
        flush_to_disk(parent)
    (folder / _JOURNAL).unlink(missing_ok=True)
    shutil.rmtree(folder / STAGING, ignore_errors=True)
