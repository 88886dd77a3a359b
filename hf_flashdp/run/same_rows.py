"""Whether all processes hold the same rows in the same order.

They share a draw out by index. If each had shuffled or split the data for itself, a record could be drawn twice.
"""

import hashlib
import random
from collections.abc import Mapping

from torch import Tensor

from ..core.randomness import forked_generators
from ..core.units import Indexed
from ..parallel import world
from .scope import private_scope

_COMPARED = 256  # rows, spread over the dataset


def refuse_other_rows(dataset: Indexed) -> None:
    """Refuse a dataset whose rows differ between processes. It is a spot check, of at most `_COMPARED` rows.

    It is called on every process, with datasets of one length.
    """
    if world.size() == 1:
        return
    indices = random.Random(0).sample(range(len(dataset)), min(len(dataset), _COMPARED))
    with private_scope():
        first, second = ([_digests(dataset, index) for index in indices] for _ in range(2))
    # A field that is not even the same twice here is made afresh at random, and says nothing.
    own = {(row, *item) for row, (one, two) in enumerate(zip(first, second, strict=True)) for item in one & two}
    everyones = [{(row, field): digest for row, field, digest in each} for each in world.gather(own)]
    if any(digest != everyones[0].get(key, digest) for each in everyones for key, digest in each.items()):
        raise ValueError(
            "Cannot train privately: the processes hold different rows, or the same rows in different orders, so a "
            "record could be drawn twice in a step. Give each the whole dataset, and shuffle or split it with a seed."
        )


def _digests(dataset: Indexed, index: int) -> set[tuple[str, bytes]]:
    """The name and hash of each field of a row, which is read under a fixed seed."""
    with forked_generators(bytes(32)):
        row = dataset[index]
    fields = row.items() if isinstance(row, Mapping) else enumerate(row) if isinstance(row, tuple) else [("", row)]
    return {(str(key), hashlib.blake2b(_content(value), digest_size=8).digest()) for key, value in fields}


def _content(value: object) -> bytes:
    """The bytes by which `value` is compared. Empty for an object whose text would only give its address."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy().tobytes()
    if isinstance(value, Mapping | list | tuple):
        return b",".join(map(_content, value.values() if isinstance(value, Mapping) else value))
    if isinstance(value, str | bytes | int | float):
        return repr(value).encode(errors="replace")
    if hasattr(value, "__dataclass_fields__"):
        return _content(vars(value))
    is_array = hasattr(value, "tobytes") and getattr(value, "dtype", None) != "object"
    return value.tobytes() if is_array else b""  # type: ignore[attr-defined]
