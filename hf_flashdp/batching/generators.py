"""The random generators that vmap does not split. If a pass drew from one, its records would share a coin."""

import contextlib
import os
import pickle
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

_KINDS = (random.Random, np.random.BitGenerator)


class Generators:
    """Python's and NumPy's, both the global ones and any that are `alive` in the process, and the system's entropy."""

    def __init__(self, alive: Iterable[Any]) -> None:
        found = [each for each in alive if issubclass(type(each), _KINDS)]
        self._found = [each for each in found if not isinstance(each, random.SystemRandom)]

    @contextlib.contextmanager
    def untouched(self) -> Iterator[None]:
        """Raises if one was drawn from within this."""
        before, urandom, sizes = self._states(), os.urandom, []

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
