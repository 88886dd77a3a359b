"""One made-up micro-batch before training, in which a GPU's kernels are compiled and test themselves."""

import warnings

import torch

from ..batching.check import ChosenPath
from ..clipping.batches import MicroBatch
from ..clipping.clipper import BatchClipper
from ..clipping.records import length_of
from ..clipping.tape import ClipSettings
from ..core.randomness import forked_generators
from ..core.state import Snapshot
from ..fusions.gpu_attention import without_cudnn
from ..notices import say
from .job import Job
from .scope import private_scope


def warm_up(
    job: Job, path: ChosenPath, settings: ClipSettings, filler: MicroBatch | None, has_foreign_code: bool
) -> None:
    """Compile and self-test the run's kernels. A failure warns, or raises under `dp_backend="triton"`.

    A variant that this does not reach is tested at its first use, where a failure is silent and only slower.
    """
    backend = settings.backend
    if backend.tests_itself:
        say("compiling the Triton kernels that this run needs, and testing each against PyTorch. It may take a minute.")
        if job.layout.runs_whole_model and path.objective.for_check().inputs and not path.generators:
            _pass_made_up_records(job, path, settings, filler, has_foreign_code)
        backend.add_noise([], 1.0, bytes(32))  # for its self-test
    if not backend.failures:
        return
    found = "; ".join(f"{trial}: {failure}" for trial, failure in backend.failures.items())
    message = f"Some Triton kernels failed their self-test on {backend.device} ({found})."
    if job.plan.privacy.dp_backend == "triton":
        raise ValueError(f"{message} Use dp_backend='auto' to leave them out, or dp_backend='torch'.")
    warnings.warn(f"{message} PyTorch does their work instead.", stacklevel=2)


def _pass_made_up_records(
    job: Job, path: ChosenPath, settings: ClipSettings, filler: MicroBatch | None, has_foreign_code: bool
) -> None:
    """Clip one micro-batch of made-up records. What it adds to the sums is cleared at the start of each step.

    They are as long as the longest of the first real ones, since length chooses the kernels.
    """
    objective = path.objective.for_check()
    batching = path.batching
    snapshot = Snapshot(job.model, has_foreign_code)
    can_fall_back = batching.can_fall_back
    clipper = BatchClipper(
        job.model, objective, settings, job.autocast, path.subtrees, can_fall_back, path.layouts, snapshot.restore
    )
    count = min(job.micro_batch_size if batching.together else 1, len(job.records.dataset))
    with private_scope(), forked_generators(bytes(32), job.layout.device), without_cudnn(), clipper.attached():
        length = max(5, *(length_of(batching.schema.without_padding(job.records[row])) for row in range(count)))
        records = [objective.made_up(length, torch.Generator()) for _ in range(count)]
        snapshot.take()
        try:
            job.layout.accumulate(clipper, batching.cut([[record] for record in records]), filler, None)
        except Exception as error:  # real records will show a fault that is the model's own, or a lack of memory
            # But a failed device does not recover, and the processes of a split model are in the middle of the pass.
            if isinstance(error, torch.AcceleratorError) or job.layout.splits_model:
                raise
