"""Tokenising in shards, which several processes share and which outlive a kill.

A shard is a batch of consecutive documents. Its file is named by a digest of those documents, so a file that exists
is the right one, whoever wrote it and whenever. A process tokenises a shard while it holds that shard's lock. Shards
are always taken up in the order of the data, so the result does not depend on who did the work.
"""

import contextlib
import hashlib
import multiprocessing
import os
import threading
import zipfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from .options import DataOptions
from .rows import Reading
from .tokenizing import Batch, Encoder, TokenizedRecords


@dataclass
class Shards:
    """The shards of one corpus. They are kept in `folder` until the corpus is `finished`."""

    folder: Path
    finished: Path
    encoder: Encoder
    workers: int
    ahead: int  # how many shards may be under way after the one that is waited for

    def records(self, batches: Iterable[Batch], reading: Reading) -> Generator[TokenizedRecords, None, None]:
        """The records of all the batches, in order. A shard that another process began and left is done here."""
        for path, batch in self._attempted(batches):
            self._write(path, batch, blocking=True)
            try:
                records = _stored(path, reading)
            except (zipfile.BadZipFile, EOFError, ValueError):  # a loss of power can cut a file short
                records = self.encoder(batch, reading)
            yield records

    def help_with(self, batches: Iterable[Batch]) -> None:
        """Tokenise what no other process has taken. Any error is left for the process that joins the shards to meet."""
        with contextlib.suppress(ValueError, OSError):
            for _ in self._attempted(batches):
                if self.finished.is_dir():
                    return

    def attempt(self, path: Path, batch: Batch) -> None:
        with contextlib.suppress(Timeout):
            self._write(path, batch, blocking=False)

    def _write(self, path: Path, batch: Batch, blocking: bool) -> None:
        if path.exists():
            return
        with FileLock(path.with_suffix(".lock")).acquire(blocking=blocking):
            if not (path.exists() or self.finished.is_dir()):
                records = self.encoder(batch, reading := Reading(DataOptions(), ()))
                with (part := path.with_suffix(".part")).open("wb") as file:
                    np.savez(file, notices=np.array(sorted(reading.notices), str), **records._asdict())
                part.replace(path)

    def _attempted(self, batches: Iterable[Batch]) -> Iterator[tuple[Path, Batch]]:
        """Each batch and its file, once that has been written or found to be in another process's hands."""
        self.folder.mkdir(exist_ok=True)
        pending: deque[tuple[Path, Batch, Future[None] | None]] = deque()

        def oldest() -> tuple[Path, Batch]:
            path, batch, work = pending.popleft()
            if work is not None:
                work.result()
            return path, batch

        with _started(self) as submit:
            for batch in batches:
                path = self.folder / f"{_digest(batch)}.npz"
                pending.append((path, batch, None if path.exists() else submit(path, batch)))
                if len(pending) > self.ahead:
                    yield oldest()
            while pending:
                yield oldest()


def _digest(batch: Batch) -> str:
    """It leaves out `where`, which depends on how the file was named."""
    content = repr((batch.form, [(each.prompt, each.content, each.unit, each.tools) for each in batch.documents]))
    return hashlib.sha256(content.encode()).hexdigest()[:32]


def _stored(path: Path, reading: Reading) -> TokenizedRecords:
    with path.open("rb") as file, np.load(file) as arrays:
        reading.notices.update(arrays["notices"].tolist())
        return TokenizedRecords(*(arrays[name] for name in TokenizedRecords._fields))


@contextlib.contextmanager
def _started(shards: Shards) -> Iterator[Callable[[Path, Batch], Future[None] | None]]:
    """Gives a function that attempts a shard: here and at once, or in a worker process."""
    if shards.workers == 1:
        yield shards.attempt
        return
    threads = os.environ.get("TOKENIZERS_PARALLELISM")
    os.environ["TOKENIZERS_PARALLELISM"] = "false"  # one thread each. Unless this is set at the fork, each would warn
    pool = ProcessPoolExecutor(shards.workers, initializer=_become_worker, initargs=(shards,))
    try:
        yield lambda path, batch: pool.submit(_attempt_as_worker, path, batch)
    except BrokenProcessPool:
        raise ChildProcessError(
            "A tokenising process was killed, perhaps for lack of memory. Run again with a lower "
            "preprocessing_num_workers: what has been tokenised is kept."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
        del os.environ["TOKENIZERS_PARALLELISM"]
        os.environ.update({} if threads is None else {"TOKENIZERS_PARALLELISM": threads})


_of_this_worker: Shards


def _become_worker(shards: Shards) -> None:
    global _of_this_worker
    _of_this_worker = shards
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A worker whose parent was killed would wait for ever, and hold the locks that it inherited."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _attempt_as_worker(path: Path, batch: Batch) -> None:
    _of_this_worker.attempt(path, batch)
