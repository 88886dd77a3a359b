"""Finding each column's type, categories, spikes and range, from what the user gave and from noised counts alone."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .column import Column, Piece
from .options import Request
from .releases import Counts, Releases
from .values import family, finest, parse, spelled, step_of, type_for

ROUNDS = ("bins 1", "bins 2", "bins 3")  # each cuts the pieces of a range finer
_MOST_PARTS = 16  # into which a round cuts a piece
_MOST_BINS = 12
_MOST_SPIKES = 20  # of more common values than this, only those with `_SPIKE_SHARE` of the rows get a cell
_SPIKE_SHARE = 0.05
_MOST_CHARACTERS = 64  # of a category in the model's form, which must leave room for the text
_TYPE_SHARE = 0.9  # of the values that are not missing must be numbers, or dates, for the column to be such
_CODE = re.compile(r"0\d+")


def find(
    votes: Mapping[str, Sequence[str]], request: Request, stored: Mapping[str, str], releases: Releases
) -> tuple[list[Column], dict[str, dict[str, int]]]:
    """The columns that have any value to show, and the noised counts of the values that passed the threshold.

    `votes` has one row for each unit, and `stored` the types that the file declares.
    """
    unknown = {name: texts for name, texts in votes.items() if name not in request.labels}
    if request.label_column in unknown:  # a blank label is no label
        unknown[request.label_column] = list(filter(None, unknown[request.label_column]))
    common = releases.common("values", unknown)
    forms = releases.common("forms", {name: map(_form, votes[name]) for name in request.untyped})

    columns = {}
    for name in votes:
        if grid := _grid(forms.get(name, {}), request.ranges.get(name, ()), stored.get(name)):
            values = _spikes(common[name], forms[name], grid, request.ranges.get(name))
        else:
            values = _largest(common.get(name, {}), request.most_categories)
        words = {value: value if name == request.label_column else value[:_MOST_CHARACTERS] for value in values}
        columns[name] = Column(name, "string", request.labels.get(name, words), grid)

    steps = {name: _steps(votes[name], column) for name, column in columns.items() if column.grid}
    octaves = releases.common(
        "magnitudes", {name: map(_octave, steps[name]) for name in steps if name not in request.ranges}
    )
    pieces = {name: sorted(_piece(*each) for each in found.items()) for name, found in octaves.items() if found}
    for name, bounds in request.ranges.items():
        low, high = (step_of(bound, str(columns[name].grid)) or 0 for bound in bounds)
        pieces[name] = [(low, high + 1, max(1, sum(forms[name].values())))]
    for stage in ROUNDS if pieces else ():
        pieces = _refined(pieces, steps, releases, stage)

    found = []
    for name, column in columns.items():
        column = dataclasses.replace(column, bins=_bins(pieces[name]) if name in pieces else [])
        extremes = [*column.values, *itertools.chain(*column.ends())]
        if any(extremes) and not _misses_its_range(forms.get(name, {}), column):
            found.append(dataclasses.replace(column, type=type_for(extremes, stored.get(name), column.grid)))
    return found, common


def _form(text: str) -> str:
    """Digits with a leading zero are counted apart from other text: they show that their column holds codes."""
    return "code" if _CODE.fullmatch(text) else parse(text)[0]


def _misses_its_range(forms: Mapping[str, int], column: Column) -> bool:
    """Whether the common values are of another kind than the given range, as text is beside a range of dates."""
    kinds = set(map(family, forms)) - {"missing"}
    return bool(column.grid and kinds and family(column.grid) not in kinds)


def _grid(forms: Mapping[str, int], bounds: Sequence[str], stored: str | None) -> str | None:
    """None for a column of categories. Without a range, that includes digits stored as text or with leading zeros."""
    given = [parse(bound)[0] for bound in bounds]
    holds_codes = stored == "string" or "code" in forms
    present = sum(count for form, count in forms.items() if form != "missing")
    for kind in [family(given[0])] if given else ["date"] if holds_codes else ["date", "number"]:
        own = [form for form in forms if family(form) == kind]
        if given or sum(forms[form] for form in own) > _TYPE_SHARE * present:
            return finest([*given, *own])
    return None


def _largest(counts: Mapping[str, int], most: int) -> list[str]:
    return sorted(sorted(counts, key=lambda value: -counts[value])[:most])


def _spikes(common: Mapping[str, int], forms: Mapping[str, int], grid: str, bounds: Sequence[str] | None) -> list[str]:
    """The numbers or dates that get a cell of their own, and a blank if values are missing."""
    least = _SPIKE_SHARE * sum(forms.values()) if len(common) > _MOST_SPIKES else 0
    low, high = (step_of(bound, grid) or 0 for bound in bounds) if bounds else (-math.inf, math.inf)
    steps = {step_of(text, grid) for text in _largest(common, _MOST_SPIKES) if common[text] >= least}
    has_gaps = any(family(form) != family(grid) for form in [*forms, *(parse(text)[0] for text in common)])
    kept = sorted(step for step in steps if step is not None and low <= step <= high)
    return [""] * has_gaps + [spelled(step, grid) for step in kept]


def _steps(texts: Sequence[str], column: Column) -> NDArray[np.float64]:
    """The places on the grid of the values that are no spikes, in order."""
    spikes = {None, *(step_of(value, str(column.grid)) for value in column.values)}
    steps = (step_of(text, str(column.grid)) for text in texts)
    return np.sort(np.array([step for step in steps if step not in spikes], np.float64))


def _octave(step: float) -> str:
    """The number of its binary digits, with its sign."""
    return str(int(math.copysign(math.frexp(step)[1], step)))


def _piece(octave: str, count: int) -> Piece:
    high = 2.0 ** abs(int(octave))
    return (high // 2, high, count) if int(octave) >= 0 else (1 - high, 1 - high // 2, count)


def _refined(
    pieces: Mapping[str, Sequence[Piece]], steps: Mapping[str, NDArray[np.float64]], releases: Releases, stage: str
) -> dict[str, list[Piece]]:
    """Cuts each piece into parts that can still be told from noise, counts them, and drops the empty ones."""
    std = max(1.0, releases.std_for(stage, len(pieces)))
    parts: dict[str, list[tuple[float, float]]] = {name: [] for name in pieces}
    for name in pieces:
        for low, high, count in pieces[name]:
            number = int(min(max(count / (3 * std), 1), _MOST_PARTS))
            parts[name] += itertools.pairwise(np.unique(np.linspace(low, high, number + 1).round()).tolist())
    # The parts of a column do not overlap, so a value is in at most one.
    histograms = [np.diff(np.searchsorted(steps[name], parts[name])).ravel() for name in parts]
    counts = dict(zip(parts, releases.noised(stage, histograms), strict=True))
    return {name: _occupied(parts[name], counts[name], std) or list(pieces[name]) for name in parts}


def _occupied(parts: Sequence[tuple[float, float]], counts: Counts, std: float) -> list[Piece]:
    """A part at either end needs more evidence, since it decides the range."""
    sure = np.flatnonzero(counts >= 2.5 * std)
    inside = range(sure[0], sure[-1] + 1) if len(sure) else ()
    return [(*parts[index], float(counts[index])) for index in inside if counts[index] >= std]


def _bins(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Neighbouring pieces, joined into bins of about equal counts."""
    counts = np.array([count for _, _, count in pieces])
    places = (_MOST_BINS * (counts.cumsum() - counts / 2) / counts.sum()).astype(int)
    return [[pieces[index] for index in np.flatnonzero(places == place).tolist()] for place in np.unique(places)]
