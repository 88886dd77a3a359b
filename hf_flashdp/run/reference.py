"""`dp_backend="reference"`: the core's own clipper in place of the rules and kernels."""

import contextlib

from torch import Tensor, nn

from ..clipping.batches import MicroBatch
from ..clipping.tape import ClipSettings
from ..core.clipper import Observer, ReferenceClipper
from ..core.draws import Record
from ..losses.objectives import Objective
from . import modes
from .job import Job


class Reference:
    """Takes the place of a `BatchClipper`. Each micro-batch is one unit, and the model is not patched."""

    attached = contextlib.nullcontext

    def __init__(self, job: Job, objective: Objective, settings: ClipSettings) -> None:
        def record_loss(model: nn.Module, record: Record) -> Tensor:
            with modes.autocasting(job.layout.device, job.autocast):
                return objective.record_loss(model, dict(record)).float()

        batch_size = job.plan.sampling.batch_size
        self._core = ReferenceClipper(job.model, record_loss, settings.groups, settings.bounds, job.layout, batch_size)

    def accumulate(self, batch: MicroBatch, observe: Observer | None) -> None:
        self._core.add([batch.to(self._core.sums.device).alone], observe)
