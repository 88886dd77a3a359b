"""One run owns a folder at a time. The operating system holds the lock, so a killed run leaves nothing stuck."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

LOCK_NAME = "_run.lock"  # Trainer does not push names that begin with an underscore
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class FolderInUseError(ValueError):
    """Another run holds the folder."""


@contextlib.contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Hold the folder's lock within the block. The thread that holds it may take it again."""
    with contextlib.ExitStack() as undo:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            lock = _acquired(folder.resolve() / LOCK_NAME)
            undo.callback(lock.release)
            if lock.lock_counter == 1:
                undo.callback(_remove, Path(lock.lock_file))
        yield


def _acquired(path: Path, kind: type[BaseFileLock] = FileLock) -> BaseFileLock:
    """Take the lock at `path`, or raise `FolderInUseError`.

    On a file system without `flock`, the lock is that a file exists. A killed run leaves that behind.
    """
    lock = kind(path, timeout=0, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise FolderInUseError(
            f"Another private run is using {path.parent}, and one's weights could end up beside the other's ε. "
            f"Give each run its own output_dir, or wait for that one to end. If it was killed, delete {path}."
        ) from None
    except (OSError, NotImplementedError) as error:
        if kind is SoftFileLock or getattr(error, "errno", errno.ENOSYS) not in _NO_FLOCK:
            raise
        _remove(path)
        return _acquired(path.with_name(f"{LOCK_NAME}.soft"), SoftFileLock)
    return lock


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
