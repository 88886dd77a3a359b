"""Running micro-batches through `torch.distributed.pipelining`, which wants a fixed count and a fixed shape."""

import contextlib
from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.pipelining import PipelineStage, Schedule1F1B, ScheduleGPipe
from torch.nn import functional

from ..clipping.records import IGNORED_LABEL

_FILL = {"input_ids": 0, "attention_mask": 0, "position_ids": 0, "labels": IGNORED_LABEL}


def to_one_shape(batches: Sequence[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """Pad on the right, and add unlabelled rows, up to the largest of `batches`."""
    for inputs in batches:
        if not {"input_ids", "labels"} <= set(inputs) <= set(_FILL):
            raise ValueError(
                f"pipeline_stages needs input_ids and labels, and takes attention_mask and position_ids. "
                f"The records have {sorted(inputs)}. Add or remove columns to match."
            )
    rows, length = (max(inputs["input_ids"].shape[axis] for inputs in batches) for axis in (0, 1))
    padded = []
    for inputs in batches:
        ids = inputs["input_ids"]
        margins = (0, length - ids.shape[1], 0, rows - len(ids))
        inputs = {"attention_mask": torch.ones_like(ids), **inputs}
        padded.append({key: functional.pad(value, margins, value=_FILL[key]) for key, value in inputs.items()})
        padded[-1]["attention_mask"][len(ids) :] = 1  # a row that attends to nothing can come out NaN
    return padded


def run(
    forward: Callable[[int, Tensor], Tensor],
    in_backward: Callable[[int], contextlib.AbstractContextManager[None]] | None,
    count: int,
    hidden: Tensor,
    group: dist.ProcessGroup | None,
    device: torch.device,
) -> None:
    """Call `forward(index, received)` for `count` micro-batches, in step with the other stages of `group`.

    It returns hidden states like `hidden`, or on the last stage the loss, of shape [1]. With `in_backward`,
    each micro-batch's backward pass runs too, inside that context.
    """
    index, stages = dist.get_rank(group), dist.get_world_size(group)
    is_first, is_last, trains = index == 0, index == stages - 1, in_backward is not None
    current = 0

    class Module(nn.Module):
        def forward(self, received: Tensor) -> Tensor:
            return forward(current, received)

    class ScheduledStage(PipelineStage):
        def forward_one_chunk(self, chunk: int, *args: object, **kwargs: object) -> object:  # type: ignore[override]
            nonlocal current
            current = chunk
            return super().forward_one_chunk(chunk, *args, **kwargs)  # type: ignore[arg-type]

        def backward_one_chunk(self, chunk: int, *args: object, **kwargs: object) -> object:  # type: ignore[override]
            with in_backward(chunk) if in_backward else contextlib.nullcontext():
                return super().backward_one_chunk(chunk, *args, **kwargs)  # type: ignore[arg-type]

    # With the shapes given, torch does not find them by a trial pass, which would be clipped and counted.
    tokens, hidden = torch.zeros(count, device=device), hidden.detach().requires_grad_(trains)
    inputs = tokens[:1] if is_first else hidden
    outputs = torch.zeros(1, device=device, requires_grad=trains) if is_last else hidden
    stage = ScheduledStage(Module(), index, stages, device, input_args=(inputs,), output_args=(outputs,), group=group)
    # 1F1B holds fewer activations, but needs a micro-batch for every stage.
    kind = Schedule1F1B if trains and count >= stages else ScheduleGPipe
    schedule = kind(stage, count, loss_fn=(lambda loss, _: loss.sum()) if trains else None, scale_grads=False)
    schedule.step(*([tokens] if is_first else []), target=tokens if is_last and trains else None)
