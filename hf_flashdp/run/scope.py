"""The private scope: while records are prepared, stepped on or privately evaluated, nothing gets out unasked.

Libraries warn with a record's text or length, so all output is dropped, and not only what is known to be unsafe.
"""

import contextlib
import contextvars
import ctypes
import functools
import io
import logging
import os
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Set
from typing import Any, TextIO

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .. import notices
from ..batching.permission import foreign_code
from ..clipping.patching import replaced
from ..core.ledger import Charge, Ledger, new_id
from ..core.state import Snapshot
from ..spending.account import Account
from .crash_file import crash_file

_C_LIBRARY = functools.cache(lambda: ctypes.CDLL(None))
_IS_INSIDE = contextvars.ContextVar("is inside the private scope", default=False)


@contextlib.contextmanager
def private_scope(is_lifted: bool = False) -> Iterator[None]:
    """Drop every log line, warning, progress bar and print. Our own notices come out afterwards.

    What compiled code prints goes to a `crash_file`. With `is_lifted`, which is for `log_raw_train_metrics`, or within
    another private scope, this does nothing.
    """
    with contextlib.ExitStack() as undo:
        if not (is_lifted or _IS_INSIDE.get()):
            undo.callback(_IS_INSIDE.reset, _IS_INSIDE.set(True))
            descriptor = undo.enter_context(crash_file())
            undo.enter_context(notices.held_back())
            _silence(undo, descriptor)
        yield


_NEVER_CLOSED = contextlib.ExitStack()  # a worker's silence, which is never undone


def silence_worker(_: int) -> None:
    """Drop all output of a `DataLoader`'s worker process, for as long as it lives.

    A worker does nothing but prepare records. If it crashes, its `DataLoader` says so.
    """
    _silence(_NEVER_CLOSED, os.open(os.devnull, os.O_WRONLY))


def _silence(undo: contextlib.ExitStack, sink: int) -> None:
    """Until `undo` closes, drop Python's logs, warnings and prints, and send descriptors 1 and 2 to `sink`."""
    undo.callback(logging.disable, logging.root.manager.disable)
    logging.disable(sys.maxsize)
    # A warning that is given only once must not be used up here: that it is missing later would tell of a record.
    undo.callback(setattr, warnings, "filters", warnings.filters)
    warnings.filters = [("ignore", None, Warning, None, 0), *warnings.filters]
    undo.enter_context(replaced(warnings, showwarning=_nothing))
    undo.enter_context(replaced(logging.Logger, warning_once=_nothing, info_once=_nothing))
    undo.enter_context(replaced(sys.modules.get("tqdm.notebook"), display=_nothing))  # a widget needs no stream
    streams = [stream for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__) if stream is not None]
    _flush(streams)
    for descriptor in (1, 2):  # for compiled code, and for whoever kept the original streams
        with contextlib.suppress(OSError):
            undo.callback(os.close, kept := os.dup(descriptor))
            undo.callback(os.dup2, kept, descriptor)
            os.dup2(sink, descriptor)
    undo.callback(_flush, streams)
    undo.enter_context(contextlib.redirect_stdout(undo.enter_context(_Muted(sys.stdout))))
    undo.enter_context(contextlib.redirect_stderr(undo.enter_context(_Muted(sys.stderr))))


def _nothing(*_: object, **__: object) -> None:
    pass


def _flush(streams: list[TextIO]) -> None:
    for stream in streams:
        with contextlib.suppress(ValueError, OSError):
            stream.flush()
    if os.name == "posix":
        _C_LIBRARY().fflush(None)  # printf keeps its text until then, or until the process exits


class _Muted(io.TextIOBase):
    """A stream that drops what it is given. A log handler that was made meanwhile works once the scope has ended."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._is_muted = True

    def write(self, text: str) -> int:
        return len(text) if self._is_muted else self._stream.write(text)

    def close(self) -> None:
        self._is_muted = False


def refuse_written_weights(snapshot: Snapshot, model: nn.Module, account: Account) -> None:
    """Raise if passes over real records wrote to a weight that `snapshot` cannot put back.

    That weight holds private data without noise, so the model is first marked as having no ε.
    """
    if name := snapshot.changed_weight():
        account.take_on(model, Ledger([Charge(new_id(), "untraced")]))
        raise ValueError(
            f"Cannot train privately: the forward pass changes the parameter '{name}', which now holds private data "
            "without noise. Discard this model, and replace that module with one that keeps no statistics."
        )


def putting_others_back(
    own: Set[nn.Module], found: Callable[[nn.Module], None], function: Callable[..., Any], is_a_pass: bool = False
) -> Callable[..., Any]:
    """Wrap `function` so that any other model that it calls, such as a teacher, is restored and keeps no record.

    `own` are the trained model's modules. Each other model is shown to `found`, once: it steers every gradient, so what
    it has cost must be counted.

    `is_a_pass` is for a whole pass of the model, and not a loss. A module that holds some of `own`, as a slice of its
    layers does, would be put back to the middle of that pass, so only its other parts are.
    """
    is_foreign: weakref.WeakKeyDictionary[nn.Module, bool] = weakref.WeakKeyDictionary()

    def guarded(*args: Any) -> Any:
        covered: set[nn.Module] = set()

        def note(module: nn.Module, _: object) -> None:
            if torch.compiler.is_compiling():  # the other model is a compiled one
                return torch.compiler.disable(note)(module, None)
            is_torchs_loss = type(module).__module__ == nn.MSELoss.__module__  # which keeps nothing
            if module in own or module in covered or is_torchs_loss:
                return
            if module not in is_foreign:
                is_foreign[module] = foreign_code(module) is not None
                found(module)
            if not is_a_pass or own.isdisjoint(module.modules()):
                covered.update(module.modules())
                undo.callback(Snapshot(module, is_foreign[module]).restore)

        with contextlib.ExitStack() as undo, register_module_forward_pre_hook(note):
            return function(*args)

    return guarded


@contextlib.contextmanager
def dropping_other_gradients(own: Set[Tensor], must_refuse: bool, leaves: Set[Tensor]) -> Iterator[None]:
    """Around a backward pass: discard the raw gradient of each of the graph's `leaves` that is not one of `own`.

    `own` are the model's trainable parameters. With `must_refuse`, any other `nn.Parameter` is an error, since an
    optimizer may hold it.
    """
    others = list(leaves - own)
    if must_refuse and any(isinstance(leaf, nn.Parameter) for leaf in others):
        raise ValueError(
            "Cannot train privately: the loss depends on a trainable parameter that is not the model's, which would be "
            "neither clipped nor noised. Make it part of the model, or freeze it with requires_grad_(False)."
        )
    before = [leaf.grad for leaf in others]
    try:
        for leaf in others:
            leaf.grad = None
        yield
    finally:
        for leaf, gradient in zip(others, before, strict=True):
            leaf.grad = gradient
