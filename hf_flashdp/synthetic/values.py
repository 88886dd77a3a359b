"""What the text of one cell means. A cell is read alone, so no row has a bearing on how another is read.

A cell's form is "missing", "text", "day", "second", or the number of its decimal places, as in "2". The last three
are grids: their values are counted in whole steps, such as days or hundredths.
"""

import contextlib
import datetime
import decimal
import functools
import re
from collections.abc import Collection, Iterable

import pyarrow as pa

SECONDS = {"day": 86400, "second": 1}
_MISSING = {"", "na", "n/a", "nan", "nat", "null", "none", "?", r"\n"}
_BOOLEANS = {"true": "1", "false": "0"}
# A leading zero or more than 15 digits make a code, not a number.
_NUMBER = re.compile(r"[+-]?(?=\.?\d)(0|[1-9]\d{0,14})?(\.\d*)?([eE][+-]?\d\d?)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = datetime.datetime(1970, 1, 1)
_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799  # of the years 1 and 9999
_MOST_PLACES = 20


@functools.lru_cache(maxsize=2**16)
def parse(text: str) -> tuple[str, float]:
    """The cell's form, and its number or its seconds since 1970. A time with an offset is taken to UTC."""
    if _NUMBER.fullmatch(text):
        places = -int(decimal.Decimal(text).normalize().as_tuple().exponent)
        return str(min(max(places, 0), _MOST_PLACES)), float(text)
    if _DATE.match(text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            seconds = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
            return "second" if seconds % SECONDS["day"] else "day", seconds
    return "missing" if text.lower() in _MISSING else "text", 0.0


def family(form: str) -> str:
    return "date" if form in SECONDS else "number" if form.isdigit() else form


def finest(forms: Collection[str]) -> str:
    """The grid that holds all of these, which are of one family."""
    return max(forms, key=lambda form: int(form) if form.isdigit() else -SECONDS[form])


def step_of(text: str, grid: str) -> float | None:
    """The cell's place on the grid. None if it is of another family."""
    form, value = parse(text)
    if family(form) != family(grid):
        return None
    return value // SECONDS[grid] if grid in SECONDS else float(round(value * 10 ** int(grid)))


def spelled(step: float, grid: str) -> str:
    if grid not in SECONDS:
        return f"{step / 10 ** int(grid):.{grid}f}"
    moment = _EPOCH + datetime.timedelta(seconds=min(max(step * SECONDS[grid], _FIRST_SECOND), _LAST_SECOND))
    return str(moment.date() if grid == "day" else moment)


def canonical(text: str) -> str:
    """One spelling for 1, 1.0, true and True, and one for a date with or without its midnight."""
    form, _ = parse(text)
    if form in ("missing", "text"):
        return _BOOLEANS.get(text.lower(), text)
    return spelled(step_of(text, form) or 0, form)


def type_for(texts: Collection[str], stored: str | None, grid: str | None = None) -> str:
    """The name of an Arrow type for these public values: the `stored` one if it holds them, or else their own."""
    forms = {parse(text)[0] for text in texts if text}
    own = []
    if grid:
        texts = [*texts, spelled(1, grid)]  # the type must hold every step
        own = {"day": ["date32"], "second": ["timestamp[s]"], "0": ["int64", "double"]}.get(grid, ["double"])
    elif forms == {"day"}:
        own = ["date32"]
    elif forms and all(text.lower() in _BOOLEANS for text in texts if text):
        own = ["bool"]
    elif forms == {"0"} and all(text == canonical(text) for text in texts):
        own = ["int64"]
    elif forms and all(text == str(parse(text)[1]) for text in texts if text):  # 1.10 is a code
        own = ["double"]
    for name in filter(None, [stored, *own]):
        with contextlib.suppress(ValueError, pa.ArrowException):
            typed(texts, name)
            return name
    return "string"


def typed(texts: Iterable[str], type_name: str) -> pa.Array:
    """A blank text is a missing value."""
    is_text = type_name == "string"
    array = pa.array([(text if is_text else canonical(text)) or None for text in texts], pa.string())
    if zoned := re.fullmatch(r"timestamp\[(\w+), tz=(.*)\]", type_name):
        return array.cast(pa.timestamp(zoned[1])).cast(pa.timestamp(*zoned.groups()))
    if digits := re.fullmatch(r"decimal128\((\d+), (\d+)\)", type_name):
        return array.cast(pa.decimal128(*map(int, digits.groups())))
    return array.cast(pa.type_for_alias(type_name))
