"""How we speak to the user."""

import difflib
import sys
from collections.abc import Iterable


def say(message: str) -> None:
    """One line on standard error, from the first process alone."""
    distributed = sys.modules.get("torch.distributed")  # where it was never imported, there is one process
    if not (distributed and distributed.is_available() and distributed.is_initialized() and distributed.get_rank()):
        print(f"hf_flashdp: {message}", file=sys.stderr, flush=True)


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower().replace("-", "_"), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
