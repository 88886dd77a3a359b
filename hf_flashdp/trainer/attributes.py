"""Trainer reads its settings from attributes, so changing one for a single call is how it is steered."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def temporarily(target: object, **values: object) -> Iterator[None]:
    previous = {name: vars(target)[name] for name in values if name in vars(target)}
    vars(target).update(values)
    try:
        yield
    finally:
        for name in values:
            vars(target).pop(name, None)
        vars(target).update(previous)
