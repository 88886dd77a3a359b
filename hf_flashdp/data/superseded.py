"""Removing the cache's older copies of a source, once its files have changed and it has been tokenised again."""

import contextlib
import filecmp
import shutil
import weakref
from pathlib import Path
from typing import BinaryIO


def hold(folder: Path, user: object) -> None:
    """Keep `folder` from being removed for as long as `user` lives."""
    with contextlib.suppress(OSError, ImportError):
        weakref.finalize(user, (file := (folder / "facts.json").open("rb")).close)
        _lock(file, is_shared=True)


def remove_older(folder: Path, slot: str) -> None:
    """`slot` is the same for every version of one source with one set of options. A copy that is in use stays."""
    for older in [mark.parent for mark in folder.parent.glob(f"*/slot-{slot}")]:
        with contextlib.suppress(OSError, ImportError), (older / "facts.json").open("r+b") as file:
            _lock(file, is_shared=False)
            is_same = filecmp.cmp(older / "tokens.bin", folder / "tokens.bin", shallow=False)
            for trace in folder.parent.glob(f"{older.name}.run-*"):
                trace.rename(folder.with_suffix(trace.suffix)) if is_same else trace.unlink()
            shutil.rmtree(older.rename(older.with_suffix(".draft")))  # a kill leaves no part of it under its own name
    (folder / f"slot-{slot}").touch()


def _lock(file: BinaryIO, is_shared: bool) -> None:
    import fcntl  # filelock has no shared lock

    fcntl.flock(file, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
