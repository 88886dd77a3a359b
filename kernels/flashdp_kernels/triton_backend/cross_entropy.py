"""Cross-entropy and its gradient, in place: one program a row, two passes, an online softmax."""

import triton
import triton.language as tl
from torch import Tensor

OPTIONS = {"BLOCK": 4096, "num_warps": 8}


@triton.jit
def _transformed(pointers, inside, scale, cap, CAPPED: tl.constexpr):
    values = tl.load(pointers, mask=inside, other=0.0).to(tl.float32) * scale
    if CAPPED:
        decay = tl.exp(-2 * tl.abs(values) / cap)
        values = tl.where(values < 0, -cap, cap) * (1 - decay) / (1 + decay)  # cap · tanh(values / cap)
    return values


@triton.jit(do_not_specialize_on_alignment=["labels", "weights"])
def cross_entropy_kernel(
    logits, labels, weights, losses, V, stride, scale, cap, CAPPED: tl.constexpr, BLOCK: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64)
    logits += row * stride
    label = tl.load(labels + row)  # only ever compared, never an address
    largest = tl.full((), float("-inf"), tl.float32)
    partition = tl.zeros((), tl.float32)
    chosen = tl.zeros((), tl.float32)
    for start in range(0, V, BLOCK):
        columns = start + tl.arange(0, BLOCK)
        values = tl.where(columns < V, _transformed(logits + columns, columns < V, scale, cap, CAPPED), float("-inf"))
        chosen += tl.sum(tl.where(columns == label, values, 0.0))
        peak = tl.maximum(largest, tl.max(values))
        partition = partition * tl.exp(largest - peak) + tl.sum(tl.exp(values - peak))
        largest = peak
    tl.store(losses + row, largest - chosen + tl.log(partition))
    weight = tl.load(weights + row) * scale
    tl.debug_barrier()  # every thread has read the row before any overwrites it
    for start in range(0, V, BLOCK):
        columns = start + tl.arange(0, BLOCK)
        values = _transformed(logits + columns, columns < V, scale, cap, CAPPED)
        gradient = (tl.exp(values - largest) / partition - tl.where(columns == label, 1.0, 0.0)) * weight
        if CAPPED:
            gradient *= 1 - (values / cap) * (values / cap)
        tl.store(logits + columns, gradient.to(logits.dtype.element_ty), mask=columns < V)


def in_place(logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
    """See `Backend.cross_entropy`."""
    rows, vocabulary = logits.shape
    losses = weights.new_empty(rows)
    cross_entropy_kernel[(rows,)](
        logits, labels.contiguous(), weights.contiguous(), losses, vocabulary, logits.stride(0),
        float(scale), float(cap), CAPPED=bool(cap), **OPTIONS,
    )  # fmt: skip
    return losses
