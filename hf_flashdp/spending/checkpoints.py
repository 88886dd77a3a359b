"""Finding the checkpoint to resume from, and what its run has spent since."""

import re
from pathlib import Path

from ..core.ledger import Ledger
from . import storage
from .writer import STAGING, recover

_REPLACED = "-replaced"  # a killed save of an earlier release may have left its checkpoint under such a name


def find(given: str | Path | bool, run_folder: Path) -> Path:
    """Return the checkpoint to resume from: the one given or, for True, the last of the folder's latest run.

    That need not have the highest number, as another run may have left later ones.
    """
    if given is not True:
        recover(checkpoint := Path(str(given)))
        return checkpoint
    recover(run_folder)
    pattern = rf"checkpoint-\d+({_REPLACED})?"
    found = [path for path in run_folder.glob("checkpoint-*") if re.fullmatch(pattern, path.name)]
    # Trainer marks the folder of a checkpoint that a signal asked for, until that is whole.
    found = [path for path in found if {file.name for file in path.iterdir()} - {"checkpoint-is-incomplete.txt"}]
    if not found:
        raise ValueError(f"There is no checkpoint in {run_folder} to resume from. Unset resume_from_checkpoint.")
    places = {run_id: place for place, run_id in enumerate(storage.read_runs(run_folder))}
    latest = len(places) - 1

    def order(path: Path) -> tuple[int, int, bool]:
        try:
            place = places.get(storage.read_statement(path).ledger.run_id, latest)
        except ValueError:  # resuming from it says what is wrong
            place = latest
        return place, int(path.name.split("-")[1]), not path.name.endswith(_REPLACED)

    if order(last := max(found, key=order))[0] < latest:
        raise ValueError(
            f"The run that last used {run_folder} left no checkpoint. Unset resume_from_checkpoint to start again, "
            f"or set it to {last} to resume an earlier run."
        )
    return last


def spent_since(saved: Ledger, checkpoint: Path, run_folder: Path) -> list[Ledger]:
    """Return all that `run_folder` knows of the checkpoint's run: its ledger, and those of later statements."""
    ledger = storage.read_runs(run_folder).get(saved.run_id)
    found = [] if ledger is None else [ledger]
    way_out = f"Restore it or {storage.LEDGER_NAME}. If nothing of those weights was released, remove them."
    for pattern in ("", "*/", f"{STAGING}/*/"):
        for path in sorted(run_folder.glob(pattern + storage.REPORT_NAME)):
            try:
                other = storage.read_statement(path.parent, way_out).ledger
            except ValueError:
                if ledger is None and path.parent.name.startswith("checkpoint-"):
                    raise
                continue
            is_later = other.steps_taken >= saved.steps_taken and not path.parent.samefile(checkpoint)
            if other.run_id == saved.run_id and is_later:
                found.append(other)
    return found
