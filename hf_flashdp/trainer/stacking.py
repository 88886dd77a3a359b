"""Putting DPTrainer below another subclass of Trainer, which passes on only the arguments that it knows."""

from typing import Any

from .dp_trainer import DPTrainer

_KEYWORDS = ("privacy_args", "per_example_loss")


class Private(DPTrainer):
    _handed_down: dict[str, Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs | self._handed_down)


def hand_down(trainer: Private, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Keep DPTrainer's keywords for it, and return the others."""
    trainer._handed_down = {key: kwargs.pop(key) for key in _KEYWORDS if key in kwargs}
    return kwargs
