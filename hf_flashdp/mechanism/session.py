"""The steps of one call of `train()`: as many as the budget allows, on the parameters that it began with."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..clipping.batches import MicroBatch
from ..clipping.groups import trainable_parameters
from ..clipping.refusals import is_fixed_norm
from .statistics import RawLoss
from .step import PrivateStep


class TrainingMode:
    """Training mode, but for the frozen normalisation layers that the user left in eval mode."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._fixed_norms = model, [module for module in model.modules() if is_fixed_norm(module)]

    def enter(self) -> None:
        self._model.train()
        for module in self._fixed_norms:
            module.eval()


class Session:
    def __init__(self, step: PrivateStep, mode: TrainingMode, allowed_steps: int) -> None:
        self.step, self.clipper, self._mode = step, step.clipper, mode
        self._last_step = step.ledger.steps + allowed_steps
        step.layout.settle()
        self._trainable = trainable_parameters(self.clipper.model)

    @property
    def is_exhausted(self) -> bool:
        return self.step.ledger.steps >= self._last_step

    def take_step(self, draw: Sequence[MicroBatch]) -> Tensor:
        """Returns zero, or with `log_raw_train_metrics` the draw's loss."""
        if self.is_exhausted:
            raise RuntimeError("Another step would pass the planned privacy budget. Let DPCallback stop training.")
        self.step.layout.settle()
        now = trainable_parameters(self.clipper.model)
        for name in now.keys() | self._trainable.keys():
            if now.get(name) is not self._trainable.get(name):
                raise ValueError(
                    f"Cannot train privately: '{name}' was frozen, unfrozen or replaced during training, after the "
                    "clip groups were fixed. Make the change before calling train()."
                )
        self._mode.enter()
        self.step(draw)
        raw = (statistic.latest for statistic in self.step.statistics if isinstance(statistic, RawLoss))
        return next(raw, torch.zeros((), device=self.step.layout.device))

    def take_logs(self) -> dict[str, float]:
        """The noised statistics of the steps since the last call."""
        return {name: value for statistic in self.step.statistics for name, value in statistic.take_logs().items()}
