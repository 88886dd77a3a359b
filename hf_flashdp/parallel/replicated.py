"""Data parallel: every replica holds the whole model. One process is the case of one replica."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..clipping.batches import MicroBatch
from ..clipping.clipper import Clipper
from . import heap
from .layout import Layout, Stock


class Replicated(Layout):
    name = "data parallel"
    splits_model = False

    def place(self, model: nn.Module) -> None:
        """Trainer has moved the whole model."""

    def accumulate(self, clipper: Clipper, draw: Sequence[MicroBatch], filler: MicroBatch | None = None) -> None:
        for batch in draw:
            clipper.accumulate(batch)
            if self.replicas > 1:
                heap.trim(self.device)

    def gradient_clipper(self, stock: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return stock

    def whole_state_dict(self, model: nn.Module) -> None:
        return None

    def restore_weights(self, model: nn.Module, folder: str, stock: Stock) -> None:
        stock()

    def save_optimizer(self, optimizer: Optimizer, scheduler: LRScheduler, folder: Path, stock: Stock) -> None:
        stock()

    def restore_optimizer(self, optimizer: Optimizer, scheduler: LRScheduler, folder: Path, stock: Stock) -> None:
        stock()
