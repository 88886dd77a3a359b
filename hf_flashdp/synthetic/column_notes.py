"""What the user and the statement are told of the columns. It comes from the header, N and noised counts alone."""

from collections.abc import Collection
from statistics import fmean

from ..data.rows import plain_name
from ..notices import counted, rounded_up, say
from .column import Column
from .options import Request
from .releases import Counts
from .table import Table

_NOTABLE_TAIL = 0.01


def tell_of(column: Column, counts: Counts, std: float, request: Request, population: int) -> str:
    """Says how the column was read, and returns those words. `std` is that of the noise on its `counts`."""
    values = len(list(filter(None, column.values)))
    parts = [counted(values, "single value" if column.grid else "value")] if values else []
    if ends := column.ends():
        parts.append(f"{counted(len(ends), 'bin')} from {ends[0][0]} to {ends[-1][1]}")
    if "" in column.values:
        missing = counts[list(column.values).index("")] / population
        parts.append(f"about {min(max(missing, 0), 1):.0%} missing")
    source = "given" if column.name in request.labels else "found"
    if column.name in request.ranges:
        source += " within the given range"
    words = f"{column.type}, with {', '.join(parts)} ({source})"
    if (rest := population - counts[:-1].sum()) > max(3 * std * column.other**0.5, 0.01 * population):
        words += f". About {rest / population:.0%} of the units have other values, which are never drawn: see --labels"
        words += "" if column.name in request.labels else ", or write numbers as 1234.5 and dates as 2024-12-31"
    say(f"'{column.name}' is read as {words}.")

    if column.name == request.label_column:
        shown = (f"{label!r} {max(0, count):,.0f}" for label, count in zip(column.values, counts, strict=False))
        say(f"units by label, with noise of σ = {rounded_up(std, 3)}: {', '.join(shown)}.")
        if request.text_column and not any(map(str.isalpha, "".join(column.values.values()))):
            say("a model follows words better than codes. Say what they mean, as in --labels 0=negative 1=positive.")
    return words


def tell_of_tails(columns: Collection[Column], public: Table) -> None:
    """Names the columns in which many validation rows lie beyond the bins, which no distance or picture shows."""
    for column in columns:
        share = fmean(map(column.is_beyond, public.columns[column.name]))
        if share >= _NOTABLE_TAIL:
            say(
                f"{share:.1%} of the validation rows have a '{column.name}' beyond the range that is drawn, which ends "
                "where values are too rare to show through the noise. A larger ε widens it, and --ranges may."
            )


def tell_left_out(header: Collection[str], request: Request, lost: Collection[str] = ()) -> dict[str, str]:
    """Says which columns are not in the output, and returns each with the reason."""
    named = {plain_name(name) for name in (request.text_column or "", *request.names)}
    reasons = {
        "not named in columns": [name for name in header if plain_name(name) not in named],
        "no value is common enough to be shown, or fits its range: see --labels, --ranges and --text_column": lost,
    }
    for reason, names in reasons.items():
        if names:
            say(f"left out: {', '.join(map(repr, names))} ({reason}).")
    return {name: reason for reason, names in reasons.items() for name in names}
