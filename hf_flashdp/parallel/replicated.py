"""Data parallel: every replica holds the whole model. One process is the case of one replica."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..clipping.batches import MicroBatch
from ..clipping.clipper import Clipper
from ..clipping.groups import trainable_parameters
from . import heap, world

_BUCKET = 2**24  # elements in one all-reduce
_ALIGNMENT = 64


class Replicated:
    """Owns the fp32 accumulators. They become `.grad` only once they hold the noise."""

    name = "data parallel"
    splits_model = False

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.replica, self.replicas = world.rank(), world.size()
        self.replica_group: Any = None  # the processes that hold the same parameters as this one
        self.parameters: dict[str, nn.Parameter] = {}
        self._flat = torch.empty(0)
        self._totals: dict[str, Tensor] = {}

    def place(self, model: nn.Module) -> None:
        """Leave on this process the parts of `model` that belong here. Trainer does it for a whole model."""

    def owned(self, model: nn.Module) -> dict[str, nn.Parameter]:
        """The trainable parameters that this process updates."""
        return trainable_parameters(model)

    @contextlib.contextmanager
    def training(self, model: nn.Module) -> Iterator[None]:
        self.parameters = self.owned(model)
        if self.replicas > 1:
            first = dist.get_global_rank(self.replica_group, 0) if self.replica_group else 0
            for value in (*model.parameters(), *model.buffers()):
                if not value.is_meta:
                    dist.broadcast(value.detach(), first, group=self.replica_group)
        with self._accumulators({name: parameter.shape for name, parameter in self.parameters.items()}):
            yield

    @contextlib.contextmanager
    def _accumulators(self, shapes: Mapping[str, torch.Size]) -> Iterator[None]:
        """One buffer: the noise is one pass, and the buckets of the reduction need no copies."""
        sizes = [-(-shape.numel() // _ALIGNMENT) * _ALIGNMENT for shape in shapes.values()]
        self._flat = torch.empty(sum(sizes), dtype=torch.float32, device=self.device)
        self._totals = {
            name: part[: shape.numel()].view(shape)
            for (name, shape), part in zip(shapes.items(), self._flat.split(sizes), strict=True)
        }
        try:
            yield
        finally:
            self._flat, self._totals = torch.empty(0), {}

    def total_of(self, name: str) -> Tensor:
        return self._totals[name]

    def begin_step(self) -> None:
        self._flat.zero_()

    def accumulate(self, clipper: Clipper, draw: Sequence[MicroBatch]) -> None:
        for batch in draw:
            clipper.accumulate(batch)
            if self.replicas > 1:
                heap.trim(self.device)

    def noised_here(self) -> list[Tensor]:
        """The coordinates that this process noises. Over all processes, each is there exactly once."""
        return [self._flat.tensor_split(self.replicas)[self.replica]]

    def sum_over_replicas(self) -> None:
        if self.replicas > 1 and len(self._flat):
            buckets = self._flat.split(_BUCKET)
            for work in [dist.all_reduce(bucket, group=self.replica_group, async_op=True) for bucket in buckets]:
                work.wait()

    def publish(self) -> None:
        for name, parameter in self.parameters.items():
            total = self._totals[name]
            alike = parameter.dtype == total.dtype and parameter.is_contiguous()
            parameter.grad = total if alike else torch.empty_like(parameter).copy_(total)
