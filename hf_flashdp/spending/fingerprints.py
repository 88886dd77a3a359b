"""Weights known by their content, so that a change outside a private run is noticed, whatever made it.

A fingerprint gives, for each shape, the number of weights that have it and the sum of their bits in bfloat16. So it
survives renaming and a cast to or from bfloat16. A shape whose count differs says nothing, so a new head or an adapter
is no change. It finds accidents: anyone can forge one.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..core.ledger import Charge
from .files import short_hash

Fingerprint = dict[str, list[int]]
CHUNK = 2**24  # elements that are converted at once


def of(sums: Iterable[tuple[Sequence[int], int]]) -> Fingerprint:
    """Return the fingerprint of some weights, from the shape and the sum of the bits of each."""
    found: Fingerprint = {}
    for shape, bits in sums:
        count, total = found.get(key := "x".join(map(str, shape)), (0, 0))
        found[key] = [count + 1, total + bits]
    return found


def of_files(folder: Path) -> Fingerprint:
    return of(pair for path in folder.glob("*model*.safetensors") for pair in _sums_in(path))


def _sums_in(path: Path) -> Iterator[tuple[Sequence[int], int]]:
    """Yield the shape and the sum of the bits of each float32 or bfloat16 weight in a safetensors file.

    It is parsed here because safetensors' loader for NumPy has no bfloat16. A file holds the length of a JSON header,
    that header, and the data.
    """
    content = np.memmap(path, mode="r")
    start = 8 + int.from_bytes(content[:8], "little")
    for entry in json.loads(bytes(content[8:start])).values():
        if entry.get("dtype") in ("F32", "BF16"):
            data = content[start:][slice(*entry["data_offsets"])]
            parts = (data[first : first + CHUNK] for first in range(0, len(data), CHUNK))
            if entry["dtype"] == "F32":  # rounded to the nearest, and ties to even
                words = (part.view("<u4") for part in parts)
                parts = (((word + 0x7FFF + (word >> 16 & 1)) >> 16).astype("<u2") for word in words)
            yield entry["shape"], sum(int(part.view("<i2").sum(dtype=np.int64)) for part in parts)


def changes(recorded: Fingerprint, now: Fingerprint, may_have_more: bool = True) -> list[Charge]:
    """One charge if the weights differ from those that were recorded, and otherwise none."""
    pairs = ((recorded[shape], now[shape]) for shape in recorded.keys() & now.keys())
    is_changed = any(old[0] == new[0] and old[1] != new[1] for old, new in pairs)
    is_changed |= bool(recorded) and not (may_have_more or now.keys() <= recorded.keys())
    return [Charge(short_hash(sorted(recorded.items())), "change")] if is_changed else []
