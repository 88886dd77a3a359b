"""A recorded step's time: the host queues kernels, the device works them off, and the slower sets the pace."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from . import hardware
from .hardware import GPU


class Work(NamedTuple):
    """What one operator or Triton launch asks of the device."""

    bytes: float = 0
    flops: float = 0
    peak: str = "fp32"  # a key of `GPU.peaks`
    kernel: str = "cublas"  # a key of `GPU.shares`
    is_unaligned: bool = False
    programs: float = math.inf
    launches: int = 1
    share: float = 1.0  # of the speed of that kind of kernel


NO_WORK = Work(launches=0)


class Event(NamedTuple):
    kind: str  # "aten", "triton", "wait", or "end" for the end of the step
    name: str
    work: Work
    calls: int  # of Python functions, since the last event
    caller: str


def device_seconds(work: Work, gpu: GPU) -> float:
    rate = gpu.peaks[work.peak] * gpu.shares[work.kernel] * work.share
    rate *= hardware.UNALIGNED_SHARE if work.is_unaligned else 1
    busy = max(work.flops / rate, work.bytes / (gpu.bandwidth * hardware.BANDWIDTH_SHARE))
    return max(busy / min(1, work.programs / gpu.processors), hardware.SMALLEST_KERNEL_SECONDS * work.launches)


def host_seconds(event: Event) -> float:
    launching = hardware.LAUNCH_SECONDS.get(event.kind, 0) * event.work.launches
    return launching + hardware.WAIT_SECONDS * (event.kind == "wait") + event.calls * hardware.PYTHON_CALL_SECONDS


def step_seconds(events: Sequence[Event], gpu: GPU) -> float:
    """The time of a step in a long run. It is replayed twice, since it may start while the last is still queued."""
    host = device = 0.0
    ends, finishing_times = [], deque([0.0], maxlen=hardware.QUEUE_LENGTH)
    for event in (*events, *events):
        host += host_seconds(event)
        if len(finishing_times) == hardware.QUEUE_LENGTH:
            host = max(host, finishing_times[0])
        if event.kind == "wait":
            host = max(host, device + hardware.WAIT_SECONDS)
        elif event.kind == "end":
            ends.append(max(host, device))
        else:
            device = max(device, host) + device_seconds(event.work, gpu)
            finishing_times.append(device)
    return ends[1] - ends[0]
