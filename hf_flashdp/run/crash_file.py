"""Where compiled code's output goes while it must stay off the screen.

That output may quote a record. But it is also all that explains an abort, a CUDA assertion or an NCCL timeout.
"""

import contextlib
import faulthandler
import functools
import os
import secrets
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from ..notices import say

_PRIVATE = "It may quote records: keep it private."


@functools.cache
def _path(process: int, thread: int) -> Path:
    """The crash file's path. The arguments are only the cache's key, so that each thread has its own file.

    A process that crashes can say nothing more, so the place is told beforehand.
    """
    path = Path(tempfile.gettempdir(), f"hf_flashdp-{secrets.token_hex(8)}.log")
    say(f"if this process crashes, the cause will be in {path.with_name('hf_flashdp-*.log')}. {_PRIVATE}")
    return path


@contextlib.contextmanager
def crash_file() -> Iterator[int]:
    """The descriptor of a new file that only its owner can read. A fatal signal writes Python's stack there too.

    Leaving deletes the file, unless it leaves with an error and something was written. The error then names the file.
    """
    path = _path(os.getpid(), threading.get_ident())
    is_needed = False
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    is_users_handler = faulthandler.is_enabled()
    if not is_users_handler:
        faulthandler.enable(descriptor)
    try:
        yield descriptor
    except Exception as error:
        if is_needed := os.fstat(descriptor).st_size > 0:
            error.add_note(f"What compiled code printed before this error is in {path}. {_PRIVATE}")
            _path.cache_clear()
        raise
    finally:
        if not is_users_handler:
            faulthandler.disable()
        os.close(descriptor)
        if not is_needed:
            path.unlink(missing_ok=True)
