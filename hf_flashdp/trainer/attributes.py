"""A trainer's attributes: changing one for a single call, and finding who has replaced a method."""

import contextlib
from collections.abc import Container, Iterator
from typing import Any

from transformers import Trainer


@contextlib.contextmanager
def temporarily(attributes: dict[str, Any], **values: object) -> Iterator[None]:
    previous = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values:
            attributes.pop(name, None)
        attributes.update(previous)


def overriders(kind: type, method: str, own: type, attributes: Container[str] = ()) -> list[type]:
    """The bases of `kind` that have their own `method`, wherever they stand, but for Trainer and `own`.

    A method among an instance's `attributes` counts as its class's.
    """
    found = [base for base in kind.__mro__ if method in vars(base) and base not in (own, *Trainer.__mro__)]
    return [kind, *found] if method in attributes else found
