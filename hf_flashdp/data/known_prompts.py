"""Whether prompts were taken from a model's training records, as far as the owner's cache can tell.

A run leaves an empty file with a random name beside its corpus, and the model keeps that name. So the model can be
traced to its records by whoever has the cache, and holds nothing that was derived from them.
"""

import bisect
import contextlib
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .corpus import Corpus, cache_root
from .tokenizing import UNLABELLED

COMMON_UNITS = 3  # a prompt that so many units share is taken for a label or a stock phrase
TELLING_TOKENS = 8  # a shorter prompt could begin a record by chance, and counts only if it is that record's whole one


def leave_trace(corpus: Corpus, cache_dir: str | None) -> list[str]:
    """Gives the trace for the model to keep: the name, and the cache's folder unless that is the default."""
    name = secrets.token_hex(16)
    with contextlib.suppress(OSError):  # the cache may be read-only
        corpus.folder.with_suffix(f".run-{name}").touch()
    return [name, str(corpus.folder.parent.parent.resolve()) if cache_dir else ""]


def corpora_of(traces: Iterable[Sequence[str]], cache_dir: str | None) -> list[Corpus]:
    """Those that are still in the cache. `cache_dir` is where it is now, if it has moved."""
    marks = (
        mark for name, then in traces if name.isalnum() for mark in cache_root(cache_dir or then).glob(f"*.run-{name}")
    )
    return [Corpus(folder, None) for folder in sorted({mark.with_suffix("") for mark in marks}) if folder.is_dir()]


def first_in(corpus: Corpus, prompts: Sequence[Sequence[int]], end: int | None) -> int | None:
    """The index of the first prompt that begins a record, unless it is a common one. `end` is the end-of-text token."""
    if corpus.is_joined:  # its records do not begin where documents do
        return None
    # In a record, a prompt's last token may have merged with the start of its completion.
    cuts = (None,) if corpus.form.is_chat or corpus.form.kind == "text" else (None, -1)
    keys = [np.array(ids[:cut][: corpus.block_size], np.uint32).tobytes() for ids in prompts for cut in cuts]
    prefixes, longest = _Prefixes(filter(None, keys)), max(map(len, keys), default=0) // 4
    units: defaultdict[bytes, set[int]] = defaultdict(set)
    found = set()
    for tokens, unit in corpus.stored():
        for key in prefixes.of((tokens[:longest] & ~UNLABELLED).tobytes()):
            if len(units[key]) < COMMON_UNITS:
                units[key].add(unit)
            last, following = tokens[len(key) // 4 - 1], tokens[len(key) // 4 :][:1]
            is_whole = not len(following) or following[0] == end or following[0] < UNLABELLED <= last
            if is_whole or len(key) // 4 >= TELLING_TOKENS or corpus.form.is_chat:
                found.add(key)
    rare = (index // len(cuts) for index, key in enumerate(keys) if key in found and len(units[key]) < COMMON_UNITS)
    return next(rare, None)


class _Prefixes:
    """Finds which of many keys begin a text, by bisection."""

    def __init__(self, keys: Iterable[bytes]) -> None:
        self._keys = sorted(set(keys))
        self._parents: list[int] = []  # for each key, the longest other key that begins it
        for index, key in enumerate(self._keys):
            self._parents.append(self._longest(key, index - 1))

    def of(self, text: bytes) -> Iterator[bytes]:
        index = self._longest(text, bisect.bisect_right(self._keys, text) - 1)
        while index >= 0:
            yield self._keys[index]
            index = self._parents[index]

    def _longest(self, text: bytes, index: int) -> int:
        """A key that begins `text` also begins the key just before `text` in order, which is at `index`."""
        while index >= 0 and not text.startswith(self._keys[index]):
            index = self._parents[index]
        return index
