"""A device that notes each launch, each wait and each Python call of a trainer's second step."""

import sys
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

import torch
import triton
from torch._ops import OpOverload
from transformers import TrainerCallback, TrainerState

import standin
from standin.device import Device, Function, leaves

from . import hardware, skipping
from .operator_work import operator_work
from .replay import NO_WORK, Event, Work
from .triton_work import triton_work

_OWN_FILES = {str(path) for file in (__file__, standin.__file__) for path in Path(file).parent.glob("*.py")}
_LIBRARIES = tuple(str(Path(library.__file__).parent) for library in (torch, triton))


@dataclass
class _Launches:
    """The launches of one kernel that differ only in their integer arguments. Interpreting each would be slow."""

    works: list[tuple[dict[str, int], Work]] = field(default_factory=list)
    idle: set[str] = field(default_factory=set)  # arguments that were seen not to change the work, such as offsets

    def work(self, integers: dict[str, int], find: Function) -> Work:
        differences = [({name for name in old if old[name] != integers[name]}, work) for old, work in self.works]
        for names, work in differences:
            if names <= self.idle:
                return work
        found = find()
        self.idle.update(*(names for names, work in differences if work == found))
        self.works.append((integers, found))
        return found


class Recorder(Device, TrainerCallback):
    """With `is_real`, start-up has real values, which DPTrainer's checks need. In the steps, only shapes matter."""

    def __init__(self, is_real: bool) -> None:
        self.is_real = is_real
        self.events: list[Event] = []
        self._is_recording, self._calls = False, 0
        self._works: dict[Hashable, Work] = {}
        self._launches: dict[Hashable, _Launches] = defaultdict(_Launches)

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.is_real = False

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._note("end", "", NO_WORK)
        self._is_recording = state.global_step == 1
        sys.setprofile(self._count_call if self._is_recording else None)

    def wait(self, cause: str) -> None:
        self._note("wait", cause, NO_WORK)

    def operator(self, op: OpOverload, compute: Function, args: tuple, kwargs: dict, is_launch: bool) -> Any:
        is_large = any(map(skipping.is_large, leaves((*args, *kwargs.values()))))
        if self.is_real:
            is_zeroing = is_large and op._opname == "zero_" and args[0].is_contiguous()
            return skipping.zero_lazily(args[0]) if is_zeroing else compute(*args, **kwargs)
        if not is_launch:
            result = compute(*args, **kwargs)
            return skipping.harmless(result) if op._opname.startswith("empty") else result
        key = (op, skipping.describe(args), skipping.describe(tuple(kwargs.items())))
        result = skipping.skip(key, op, compute, args, kwargs) if is_large else compute(*args, **kwargs)
        if self._is_recording:
            if key not in self._works or not is_large:
                self._works[key] = operator_work(op, args, kwargs, result)
            self._note("aten", op._opname, self._works[key])
        return result

    def triton(self, kernel: Any, run: Function, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        if self.is_real:
            run(grid)
        elif self._is_recording:
            integers = {name: value for name, value in arguments.items() if type(value) is int}
            others = skipping.describe([value for name, value in arguments.items() if name not in integers])
            work = self._launches[kernel, grid, others].work(integers, lambda: triton_work(run, grid, arguments))
            if kernel.__name__ in hardware.SHORT_RECORD_KERNELS:
                shares = hardware.SHORT_RECORD_SHARES
                work = work._replace(kernel="cublas", share=shares[min(n for n in shares if n >= arguments["T"])])
            self._note("triton", kernel.__name__, work)

    def _count_call(self, frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code.co_filename not in _OWN_FILES:
            self._calls += 1

    def _note(self, kind: str, name: str, work: Work) -> None:
        if self._is_recording:
            self.events.append(Event(kind, name, work, self._calls, _caller()))
            self._calls = 0


def _caller() -> str:
    """The nearest function outside torch, Triton and the model itself, or else autograd's engine."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(_LIBRARIES):
            if file.endswith("autograd/graph.py"):
                break
        elif file not in _OWN_FILES:
            return f"{file.rpartition('/')[2]}:{frame.f_code.co_qualname}"
        frame = frame.f_back
    return "autograd"
