"""What every reader shares: rows, the limit on them, and the account of one pass over the data."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

from ..notices import suggestion
from .options import DataOptions
from .progress import Progress

MAX_RECORD_CHARACTERS = 10_000_000
MAX_RECORD_PARTS = 1_000_000  # lines or values, each of which takes far more memory than a character


class Row(NamedTuple):
    """The values of one row of a file, and where it was found."""

    where: str  # begins a sentence: "notes.csv, line 3,"
    values: Mapping[str, object]
    file: int | None = None  # which of several text files it is a line of


class Number(str):
    """A number of a JSON file, as it was written."""

    __slots__ = ()


@dataclass
class Reading:
    """One pass over the data. Only with `may_quote` does a message or a fact hold anything that the data says."""

    options: DataOptions
    headers: Collection[tuple[str, ...]]  # the sets of columns that would do, the usual one first
    optional: Collection[str] = ()  # other columns that are read where they exist
    may_quote: bool = False
    named: Collection[str] = ()  # the columns that the user asked for by name
    flags: str = (  # those that name columns, for a message
        "--text_column, --label_column, --prompt_column and --completion_column, --messages_column or "
        "--privacy_unit_column"
    )
    facts: dict[str, str] = field(default_factory=dict)
    notices: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)  # of what is left out or cut. They are raw data.
    progress: Progress = field(default_factory=Progress)

    @cached_property
    def used(self) -> set[str]:
        return {plain_name(name) for name in itertools.chain(*self.headers, self.optional)}

    def is_header(self, names: Iterable[object]) -> bool:
        found = {plain_name(name) for name in names}
        return any(all(plain_name(name) in found for name in header) for header in self.headers)

    def note(self, name: str, fact: str) -> None:
        """Files of one folder may differ, so a fact can have several values."""
        known = self.facts.setdefault(name, fact)
        if fact not in known.split(" and "):
            self.facts[name] = f"{known} and {fact}"

    def quoted(self, private: object) -> str:
        return f" ({' '.join(str(private).split())[:300]})" if self.may_quote else ""

    def no_column(self, where: str, name: str, names: Iterable[object]) -> ValueError:
        """Without a header, `names` are somebody's record."""
        columns = [str(each)[:40] for each in itertools.islice(names, 20)]
        found = f"Its columns are {columns}.{suggestion(name, columns)}"
        return ValueError(
            f"{where} has no column '{name}'. {found if self.may_quote else '`hf-flashdp inspect` lists what it has.'} "
            f"Give it a header if it has none, or name its columns with {self.flags}."
        )

    def no_header(self, where: str, names: Collection[object]) -> ValueError:
        found = {plain_name(name) for name in names}
        nearest = max(self.headers, key=lambda header: sum(plain_name(name) in found for name in header))
        return self.no_column(
            where, next((name for name in nearest if plain_name(name) not in found), nearest[0]), names
        )


def plain_name(name: object) -> str:
    """Column names are compared without case, and with spaces, hyphens and underscores alike."""
    text = str(name)
    return _plain(text) if len(text) < 256 else text


@lru_cache(maxsize=1024)
def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def find_column(row: Row, name: str) -> str | None:
    if name in row.values:
        return name
    alike = [key for key in row.values if plain_name(key) == plain_name(name)]
    if len(alike) > 1:
        raise ValueError(f"{row.where} has several columns that could be '{name}': {alike}. Give the exact name.")
    return alike[0] if alike else None


def cell(row: Row, name: str) -> object:
    """None where there is no such column."""
    column = find_column(row, name)
    return None if column is None else row.values[column]


def too_long(where: str) -> ValueError:
    return ValueError(
        f"{where} is longer than {MAX_RECORD_CHARACTERS:,} characters, the limit for one record. Split it."
    )


def too_many(where: str, parts: str) -> ValueError:
    return ValueError(f"{where} has more than {MAX_RECORD_PARTS:,} {parts}, the limit for one record. Split it.")


def checked_text(text: str, where: str) -> str:
    if len(text) > MAX_RECORD_CHARACTERS:
        raise too_long(where)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{where} holds half of a surrogate pair, which is no character. Mend that record.") from None
    return text
