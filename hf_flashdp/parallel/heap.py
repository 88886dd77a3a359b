"""Freed CPU memory, which glibc keeps for itself.

Its heap fragments, so what it keeps grows from one micro-batch to the next. Handing it back costs page faults when it
is used again, so only processes that share a machine's memory do that.
"""

import contextlib
import ctypes

import torch

# From this size on, glibc maps a block afresh, however much of its heap is free.
MAPPED_BYTES = 2**25


def trim(device: torch.device) -> None:
    """Hand the heap's free pages back to the system. Elsewhere than on a CPU under glibc, it does nothing."""
    if device.type == "cpu":
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
