"""The keys of `hf-flashdp synthesize`, beside those of `train`."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..arguments import option
from ..data.rows import plain_name
from ..recipes.generation import SamplingOptions
from .values import family, parse

MOST_COLUMNS = 64
MOST_CATEGORIES = 200  # in a column beside others. A lone column has no pairs to count, and may have more
MOST_LONE_CATEGORIES = 100_000
_BEFORE_MEANING = re.compile(r"(?<=[^<>!=])=")  # the sign in <=50K is part of the value


@dataclass(frozen=True)
class Request:
    """The columns that the user asked for, and what they said of them. All of it is public."""

    names: list[str]  # without the text's
    text_column: str | None
    label_column: str | None
    labels: dict[str, dict[str, str]]  # by column: each category, with the words that the model reads for it
    ranges: dict[str, list[str]]  # by column: its least and greatest value

    @property
    def untyped(self) -> list[str]:
        """The columns that may hold numbers or dates."""
        return [name for name in self.names if name not in self.labels and name != self.label_column]

    @property
    def has_columns(self) -> bool:
        """Beyond a label."""
        return any(name != self.label_column for name in self.names)

    @property
    def most_categories(self) -> int:
        return MOST_CATEGORIES if len(self.names) > 1 else MOST_LONE_CATEGORIES


@dataclass
class SynthesisOptions(SamplingOptions):
    """What the made-up table is to hold, and how its texts are drawn."""

    num_samples: int = option(1000, "The number of rows.")
    batch_size: int = option(32, "How many samples are drawn at once. It has no bearing on training.")
    output_file: str | None = option(None, "CSV, TSV, Parquet or JSON Lines, by its name.")
    columns: list[str] | None = field(
        default=None, metadata={"help": "Those to keep. With them, the text and the model are optional."}
    )
    ranges: list[str] | None = field(
        default=None, metadata={"help": "Public bounds of numbers and dates, each as COLUMN=LEAST:GREATEST."}
    )
    label_column: str | None = option(None, "A column of categories, whose value each text is to fit.")
    labels: list[str] | None = field(
        default=None,
        metadata={"help": "Those to keep or to draw, each as VALUE or VALUE=MEANING; with columns, also COLUMN=VALUE."},
    )
    count_copies: bool = option(False, "Count samples that copy a training row. The count is outside the guarantee.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.label_column, str | None):
            raise ValueError("label_column takes one column. Name several with columns.")
        self.columns = _listed(self.columns)

    def names(self, text_column: str | None) -> list[str]:
        """Of `columns` and `label_column`."""
        names = [name for name in self.columns or () if name != text_column]
        return names + [name for name in [self.label_column] if name and name not in names]

    def request(self, text_column: str | None, unit_column: str | None) -> Request:
        label, names = self.label_column, self.names(text_column)
        everything = [plain_name(name) for name in (*names, text_column, unit_column) if name is not None]
        if names and (len(set(everything)) < len(everything) or not all(everything)):
            raise ValueError(
                "columns and label_column name a blank or repeated column, or the text's or the privacy unit's. "
                "Name each once, and leave privacy_unit_column out."
            )
        if len(names) > MOST_COLUMNS:
            raise ValueError(f"columns names {len(names)} columns, and the limit is {MOST_COLUMNS}. Keep fewer.")
        request = Request(names, text_column, label, self.categories(label, names), self.bounds())
        if any(len(each) > request.most_categories for each in request.labels.values()):
            raise ValueError(f"labels gives a column over {request.most_categories:,} values, the limit. Keep fewer.")
        for name in request.ranges.keys() - set(request.untyped):
            raise ValueError(f"ranges names '{name}'. Name it in columns too, and not in label_column or labels.")
        return request

    def categories(self, label_column: str | None, names: Collection[str]) -> dict[str, dict[str, str]]:
        """`labels` by column. They are those of `label_column`, unless each begins with one of `names`."""
        labels: Any = self.labels
        if labels is None:
            return {}
        by_column: dict[str, Any] = {}
        for name, _, value in (entry.partition("=") for entry in _listed(labels)):
            by_column.setdefault(name, []).append(value)
        if isinstance(labels, Mapping):
            by_column = dict(labels)
        unmatched = [name for name, values in by_column.items() if name not in names or values in ([""], None)]
        if by_column and not unmatched:
            return {name: _meanings(values, is_split=True) for name, values in by_column.items()}
        if not label_column:
            raise ValueError(
                f"labels is set, but label_column is not, and {unmatched} are no columns with a value. Name the column "
                f"that holds the labels, or give each as COLUMN=VALUE, with spaces between, for one of {list(names)}."
            )
        return {label_column: _meanings(labels)}

    def bounds(self) -> dict[str, list[str]]:
        """`ranges` by column."""
        given: Any = self.ranges
        if not isinstance(given, Mapping):
            given = dict(entry.rpartition("=")[::2] for entry in _listed(given))
        ranges = {name: _listed(each, ":") for name, each in given.items()}
        for name, bounds in ranges.items():
            parsed = list(map(parse, bounds))
            families = [family(form) for form, _ in parsed]
            if families not in (["number"] * 2, ["date"] * 2) or parsed[0][1] > parsed[1][1]:
                raise ValueError(
                    f"ranges has no least and greatest value for '{name}'. Give two numbers or two dates in order, "
                    "as in age=0:110 or seen=2020-01-01:2024-12-31."
                )
        return ranges


def _listed(given: Any, separator: str | None = ",") -> list[str]:
    """Several entries, or one with separators in it."""
    is_many = isinstance(given, Collection) and not isinstance(given, str)
    entries = [str(each) for each in (given if is_many else [] if given is None else [given])]
    return [each.strip() for each in (entries[0].split(separator) if separator and len(entries) == 1 else entries)]


def _meanings(labels: Any, is_split: bool = False) -> dict[str, str]:
    """Each label, with the words that the model is to read for it."""
    if isinstance(labels, Mapping):
        pairs = [(str(label), str(meaning or label)) for label, meaning in labels.items()]
    else:
        parts = (_BEFORE_MEANING.split(each, 1) for each in _listed(labels, None if is_split else ","))
        pairs = [(each[0], each[-1] or each[0]) for each in parts]
    meanings = {label.strip(): meaning.strip() for label, meaning in pairs}
    if not pairs or len(set(meanings.values())) < len(pairs) or not all([*meanings, *meanings.values()]):
        raise ValueError(
            "labels has a blank or repeated value or meaning. Give each once, as in --labels 0=negative 1=positive."
        )
    return meanings
