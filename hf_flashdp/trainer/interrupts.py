"""Ctrl-C and SIGTERM wait for a checkpoint: steps that are lost have still cost ε if anything was logged of them."""

import signal
import threading
from collections.abc import Iterable
from typing import Any, Self

from ..parallel import world


class Interrupts:
    """Holds back the first of these signals until `deliver`. The same signal again acts at once."""

    def __init__(self, signals: Iterable[int]) -> None:
        self._signals = list(signals)
        self._handlers: dict[int, Any] = {}  # the program's own
        self._received = 0

    def __enter__(self) -> Self:
        for number in self._signals if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, _frame: object) -> None:
        self._received = number
        signal.signal(number, self._handlers[number])

    def has_reached_any_process(self) -> bool:
        """Whether any process got a signal. All call this together, so that they stop after the same step."""
        if self._signals:
            self._received = max(world.gather(self._received))
        return bool(self._received)

    def deliver(self, *_: object) -> None:
        """Give the program its handlers back, and any signal that was held."""
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        received = self._received
        self._received = 0
        self._handlers = {}
        if received:
            signal.raise_signal(received)

    __exit__ = deliver
