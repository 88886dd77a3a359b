"""What a layout answers: who holds which parameters, who noises them, and how they are stored."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..clipping.batches import MicroBatch
from ..clipping.clipper import Clipper
from ..clipping.groups import trainable_parameters
from . import world

Stock = Callable[[], None]  # Trainer's own way, which serves a model that is whole
_BUCKET = 2**24  # elements in one all-reduce
_ALIGNMENT = 64


class Layout(ABC):
    """Owns the fp32 accumulators. They become `.grad` only once they hold the noise."""

    name: str
    splits_model: bool
    runs_whole_model = True  # whether a process can call the model, as the check before training and `predict` do
    gathered_dtype: torch.dtype | None = None  # of the weights while they compute, if it is not their own
    unsupported: frozenset[str] = frozenset()  # by the names in `trainer.layouts.layout_problems`

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.replica, self.replicas = world.rank(), world.size()
        self.replica_group: dist.ProcessGroup | None = None  # the processes that hold the same parameters as this one
        self.parameters: dict[str, nn.Parameter] = {}
        self._flat = torch.empty(0)
        self._totals: dict[str, Tensor] = {}

    @abstractmethod
    def place(self, model: nn.Module) -> None:
        """Leave on this process the parts of `model` that belong here."""

    def settle(self) -> None:  # noqa: B027
        """Called on every process: bring the parameters to their resting state."""

    @abstractmethod
    def accumulate(self, clipper: Clipper, draw: Sequence[MicroBatch], filler: MicroBatch | None) -> None:
        """Add the clipped gradients of this replica's share. `filler` is a micro-batch that adds nothing."""

    @abstractmethod
    def gradient_clipper(self, stock: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """What applies `max_grad_norm` to the noised gradient of the whole model."""

    def evaluation_loss(self, model: nn.Module, inputs: dict[str, Tensor]) -> Tensor:
        """The loss on this process's batch."""
        return model(**inputs).loss

    @abstractmethod
    def whole_state_dict(self, model: nn.Module) -> dict[str, Tensor] | None:
        """Called on every process. The first gets the whole model's weights, or None if `model` is whole already."""

    @abstractmethod
    def restore_weights(self, model: nn.Module, folder: str, stock: Stock) -> None:
        """Called on every process: read its part of a checkpoint's weights."""

    @abstractmethod
    def save_optimizer(self, optimizer: Optimizer, scheduler: LRScheduler, folder: Path, stock: Stock) -> None:
        """Called on every process."""

    @abstractmethod
    def restore_optimizer(self, optimizer: Optimizer, scheduler: LRScheduler, folder: Path, stock: Stock) -> None:
        """Called on every process: read its share of what `save_optimizer` wrote."""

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
