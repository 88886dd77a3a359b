"""How we speak to the user."""

import contextlib
import decimal
import difflib
import math
import sys
from collections.abc import Iterable, Iterator
from typing import TextIO

_SPELLED = str.maketrans({"ε": "epsilon", "δ": "delta", "σ": "sigma", "×": "x", "≤": "<=", "≥": ">="})
_held: list[list[str]] = []


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Within this, `say` waits for the end."""
    _held.append([])
    try:
        yield
    finally:
        for message in _held.pop():
            say(message)


def say(message: str) -> None:
    """One line on standard error, from the first process alone."""
    if _held:
        return _held[-1].append(message)
    distributed = sys.modules.get("torch.distributed")  # where it was never imported, there is one process
    if not (distributed and distributed.is_available() and distributed.is_initialized() and distributed.get_rank()):
        from tqdm import tqdm  # which knows how to write above a progress bar

        tqdm.write(printable(f"hf_flashdp: {message}", sys.stderr), file=sys.stderr)
        sys.stderr.flush()


def say_of_data(name: str, notices: Iterable[str]) -> None:
    """How private data was read. One row can cause such a notice, so it is for the data's owner alone."""
    for notice in notices:
        say(f"{name}: {notice} (This notice is outside the guarantee.)")


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower().replace("-", "_"), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def printable(text: str, stream: TextIO | None) -> str:
    """`text`, with its symbols spelled out if `stream` cannot encode them."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_SPELLED).encode(encoding, "backslashreplace").decode(encoding)
    return text


def rounded_up(value: float, digits: int = 4) -> str:
    """An ε or a δ in a few digits that never understate it."""
    if math.isfinite(value):
        value = float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
