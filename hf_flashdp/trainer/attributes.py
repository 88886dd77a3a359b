"""A trainer's attributes: changing one for a single call, and finding who has replaced a method."""

import contextlib
from collections.abc import Container, Iterator
from typing import Any

from transformers import Trainer


@contextlib.contextmanager
def temporarily(attributes: dict[str, Any], **values: object) -> Iterator[None]:
    """Set `values` in an object's attributes for the length of the block, and then restore what was there."""
    previous = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values:
            attributes.pop(name, None)
        attributes.update(previous)


def overriders(kind: type, method: str, own: type, attributes: Container[str] = ()) -> list[type]:
    """Return the classes among `kind` and its bases that define `method`, apart from Trainer and `own`.

    Their place among the bases does not matter. A method among an instance's `attributes` counts as its class's.
    """
    found = [base for base in kind.__mro__ if method in vars(base) and base not in (own, *Trainer.__mro__)]
    return [kind, *found] if method in attributes else found
