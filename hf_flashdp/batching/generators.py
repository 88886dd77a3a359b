"""The random generators that vmap does not split. If a pass drew from one, its records would share the draw."""

import contextlib
import os
import pickle
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

_KINDS = (random.Random, np.random.BitGenerator)


class Generators:
    """Watches Python's and NumPy's generators, global or not, and the system's entropy.

    `alive` is the objects to look among: all those of the process, as `gc.get_objects()` gives them.
    """

    def __init__(self, alive: Iterable[Any]) -> None:
        found = [each for each in alive if issubclass(type(each), _KINDS)]
        self._found = [each for each in found if not isinstance(each, random.SystemRandom)]

    @contextlib.contextmanager
    def untouched(self) -> Iterator[None]:
        """Raise RuntimeError at the end of the block if it drew from one of them."""
        before = self._states()
        urandom = os.urandom
        sizes = []

        def watched(size: int) -> bytes:
            sizes.append(size)
            return urandom(size)

        os.urandom = vars(random)["_urandom"] = watched  # type: ignore[assignment]
        try:
            yield
        finally:
            os.urandom = vars(random)["_urandom"] = urandom
        if sizes or self._states() != before:
            raise RuntimeError("it draws from Python's or NumPy's generator, where torch's would be split by record")

    def _states(self) -> list[object]:
        return [
            each.getstate() if isinstance(each, random.Random) else pickle.dumps(each.state) for each in self._found
        ]
