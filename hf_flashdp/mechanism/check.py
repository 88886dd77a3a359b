"""Experiments on made-up records, before training, that decide how this model may be batched.

A model that mixes records, keeps data in buffers or lets a gradient skip clipping is refused. One that is
merely sensitive to padding, or whose batch axis cannot be followed, gets smaller micro-batches.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..clipping.batches import Batching, MicroBatch, Record
from ..clipping.clipper import Clipper
from ..clipping.patching import UnclippedGradientError
from ..clipping.tape import Tape
from ..losses.objectives import Objective, OwnLoss, without_adapters

_LENGTH = 5  # not a multiple of the 3 rows, so a token axis cannot pass for the batch axis


def made_up_records(model: nn.Module, objective: Objective) -> list[Record]:
    """Four of equal length, then a shorter one."""
    generator = torch.Generator().manual_seed(0)
    sizes = [module.num_embeddings for module in model.modules() if isinstance(module, nn.Embedding)]
    vocabulary = getattr(_config(model), "vocab_size", None) or (sizes[0] if sizes else 2)
    tokens = torch.tensor([token for token in range(min(vocabulary, 1000)) if token != pad_token_id(model)] or [0])
    return [
        objective.made_up(tokens[torch.randint(len(tokens), (1, length), generator=generator)], generator)
        for length in (_LENGTH,) * 4 + (_LENGTH - 2,)
    ]


def pad_token_id(model: nn.Module) -> int:
    token = getattr(_config(model), "pad_token_id", None)
    return token if isinstance(token, int) and 0 <= token < getattr(_config(model), "vocab_size", math.inf) else 0


def _config(model: nn.Module) -> Any:
    config: Any = getattr(without_adapters(model), "config", None)
    return config.get_text_config() if hasattr(config, "get_text_config") else config


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def check(clipper: Clipper, objective: Objective, batching: Batching) -> tuple[Batching, str | None]:
    """The fastest batching in which a record's gradient is the same as when it is alone, and why it is not `batching`.

    `clipper` is attached and has no accumulators. Its model is in the mode that it will train in.
    """
    model = clipper.model
    first, second, third, other, short = made_up_records(model, objective)
    single = dataclasses.replace(batching, size=1, pad=False)
    exact = clipper.autocast is None and all(p.dtype == torch.float32 for p in model.parameters())
    tolerance = 1e-3 if exact and clipper.plan.backend.device.type == "cpu" else 1e-2 if exact else 0.1

    def stack(*records: Record) -> MicroBatch:
        return batching.stack([[record] for record in records])

    def alone(*records: Record) -> Tensor:
        return torch.cat([_run(clipper, stack(record)).norms for record in records], dim=1)

    with _unchanged_buffers(model):
        _run(clipper, stack(first))  # a gradient that skips clipping is raised here
    if isinstance(objective, OwnLoss):
        return single, "its loss is not the plain cross-entropy"
    try:
        poisoned = stack(first, other, second)  # NaN shows any path, however weak, from one row's loss to another
        poisoned.weights[1:] = math.nan
        tapes = _refuse_mixing(clipper, [stack(first, second, third), poisoned], tolerance / 100)
        with evaluating(model):
            expected = alone(first, second, short)
            together = _run(clipper, stack(first, second, third)).norms
    except (_MixingError, UnclippedGradientError):
        raise
    except Exception as error:  # it ran on one record, so whatever this is, it is about batching
        return single, str(error).partition("\n")[0].rstrip(".")
    if not _close(tapes[0].norms[:, 0], tapes[1].norms[:, 0], tolerance):
        return single, "a record's gradient depends on its neighbours"
    if not _close(together[:, :2], expected[:, :2], tolerance):
        return single, "a record's gradient in a batch is not what it is alone"
    if "input_ids" in short and short["input_ids"].shape == first["input_ids"].shape:
        return dataclasses.replace(batching, pad=False), None  # inputs of a kind that is never padded
    with evaluating(model), contextlib.suppress(TypeError):  # a forward that takes no attention_mask
        if _close(_run(clipper, stack(first, second, short)).norms, expected, tolerance):
            return batching, None
    return dataclasses.replace(batching, pad=False), "padding changes a record's gradient"


class _MixingError(ValueError):
    pass


def _run(clipper: Clipper, batch: MicroBatch) -> Tape:
    device = clipper.plan.backend.device
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        return clipper.accumulate(batch)  # the same dropout masks each time


def _close(actual: Tensor, expected: Tensor, tolerance: float) -> bool:
    floor = 1e-2 * tolerance * float(expected.nan_to_num(0, 0).max())  # some gradients are zero but for rounding
    return torch.allclose(actual, expected, rtol=tolerance, atol=floor, equal_nan=True)


def _refuse_mixing(clipper: Clipper, batches: Sequence[MicroBatch], tolerance: float) -> list[Tape]:
    """Run two batches that have only their first row in common. Its loss must be the same."""
    tapes, traces = [], []
    for batch in batches:
        with _traced(clipper.model, len(batch.weights)) as trace:
            tapes.append(_run(clipper, batch))
        traces.append(trace)
    before, after = (tape.row_losses for tape in tapes)
    assert before is not None and after is not None
    if _close(after[:1].abs().float(), before[:1].abs().float(), tolerance):
        return tapes
    culprit = "the loss"
    for (name, one), (_, two) in zip(*traces, strict=False):
        if one.shape != two.shape or (one - two).norm() > tolerance * one.norm():
            culprit = f"'{name}'" if name else f"the forward of {type(clipper.model).__name__}"
            break
    raise _MixingError(
        f"Cannot train privately: {culprit} mixes records in a batch, so one record changes the others' gradients. "
        "Replace it with something that treats each record alone."
    )


@contextlib.contextmanager
def _traced(model: nn.Module, rows: int) -> Iterator[list[tuple[str, Tensor]]]:
    """Each module's output for the first row, in the order in which the modules finish."""
    trace: list[tuple[str, Tensor]] = []

    def record(name: str, output: Any) -> None:
        output = output[0] if isinstance(output, tuple) and output else output
        if isinstance(output, Tensor) and output.ndim and len(output) % rows == 0:
            trace.append((name, output.detach()[: len(output) // rows].float().clone()))

    with contextlib.ExitStack() as hooks:
        for name, module in model.named_modules():
            hooks.enter_context(module.register_forward_hook(lambda _, __, output, name=name: record(name, output)))  # type: ignore[misc]
        yield trace


@contextlib.contextmanager
def _unchanged_buffers(model: nn.Module) -> Iterator[None]:
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    yield
    for name, buffer in model.named_buffers():
        old = before.get(name)
        if old is None or old.shape != buffer.shape or not torch.allclose(old, buffer, 0, 0, equal_nan=True):
            raise ValueError(
                f"Cannot train privately: the forward pass changes the buffer '{name}', which would carry training "
                "data into the saved model without noise. Replace that module with one that keeps no statistics."
            )
