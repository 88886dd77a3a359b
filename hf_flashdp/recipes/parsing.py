"""Argument parsing that the commands share."""

import argparse
from typing import NoReturn


class Parser(argparse.ArgumentParser):
    """Reports bad input in one line, like every other error."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def whole_number(text: str) -> int:
    """Also reads 1e6 and 1_000_000."""
    try:
        return int(text)
    except ValueError:
        if float(text).is_integer():
            return int(float(text))
        raise
