"""LayerNorm and RMSNorm: one kernel for the output, one for the input's gradient and each record's own."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layers import NormForm
from .target import REGISTER_LIMIT

WIDEST = 8192  # a row is held in registers


@triton.jit
def _normalised(x, offsets, inside, N, eps, CENTRED: tl.constexpr):
    """Rows of mean square one, zero where not `inside`, and what each was multiplied by."""
    z = tl.load(x + offsets, mask=inside, other=0.0).to(tl.float32)
    if CENTRED:
        z = tl.where(inside, z - tl.sum(z, 1)[:, None] / N, 0.0)
    inverse = tl.rsqrt(tl.sum(z * z, 1)[:, None] / N + eps)
    return tl.where(inside, z * inverse, 0.0), inverse


@triton.jit(do_not_specialize=["count"])
def norm_kernel(
    x, weight, bias, out, count, N, eps, offset, CENTRED: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    columns = tl.arange(0, BLOCK)[None, :]
    offsets, inside = rows * N + columns, (rows < count) & (columns < N)
    unit, _ = _normalised(x, offsets, inside, N, eps, CENTRED)
    y = unit * (tl.load(weight + columns, mask=columns < N, other=0.0).to(tl.float32) + offset)
    if bias is not None:
        y += tl.load(bias + columns, mask=columns < N, other=0.0).to(tl.float32)
    tl.store(out + offsets, y.to(out.dtype.element_ty), mask=inside)


@triton.jit(do_not_specialize=["T", "spans"])
def norm_backward_kernel(
    x, dy, weight, dx, d_weight, d_bias, T, spans, N, eps, offset,
    SPAN: tl.constexpr, CENTRED: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A program takes SPAN tokens of one record, and writes their share of that record's gradients."""
    program = tl.program_id(0).to(tl.int64)
    record, first = program // spans, program % spans * SPAN
    columns = tl.arange(0, BLOCK)
    scale = tl.load(weight + columns, mask=columns < N, other=0.0).to(tl.float32)[None, :] + offset
    weight_sum, bias_sum = tl.zeros((ROWS, BLOCK), tl.float32), tl.zeros((ROWS, BLOCK), tl.float32)
    for start in range(0, SPAN, ROWS):
        tokens = first + start + tl.arange(0, ROWS)[:, None]
        offsets, inside = (record * T + tokens) * N + columns[None, :], (tokens < T) & (columns[None, :] < N)
        unit, inverse = _normalised(x, offsets, inside, N, eps, CENTRED)
        gradient = tl.load(dy + offsets, mask=inside, other=0.0).to(tl.float32)
        weight_sum += gradient * unit
        bias_sum += gradient
        gradient *= scale
        along = unit * (tl.sum(gradient * unit, 1)[:, None] / N)
        if CENTRED:
            along += tl.sum(gradient, 1)[:, None] / N
        tl.store(dx + offsets, ((gradient - along) * inverse).to(dx.dtype.element_ty), mask=inside)
    if d_weight is not None:
        tl.store(d_weight + program * N + columns, tl.sum(weight_sum, 0), mask=columns < N)
    if d_bias is not None:
        tl.store(d_bias + program * N + columns, tl.sum(bias_sum, 0), mask=columns < N)


@functools.cache
def _tiling(width: int) -> tuple[int, dict[str, int]]:
    block = triton.next_power_of_2(width)
    rows = min(64, max(1, 2048 // block))
    warps = 8 if block <= 4096 else 16  # twice the threads may have half the registers each
    threads = {"num_warps": warps, **{name: -(-most * 8 // warps) for name, most in REGISTER_LIMIT.items()}}
    return max(8, 4 * rows), {"ROWS": rows, "BLOCK": block, **threads}


def forward(x: Tensor, weight: Tensor, bias: Tensor | None, form: NormForm, dtype: torch.dtype) -> Tensor:
    """See `Layers.norm`."""
    width, out = x.shape[-1], x.new_empty(x.shape, dtype=dtype)
    count, (_, options) = x.numel() // width, _tiling(width)
    norm_kernel[(-(-count // options["ROWS"]),)](
        x.contiguous(), weight.contiguous(), None if bias is None else bias.contiguous(), out, count, width,
        form.eps, form.offset, form.centred, **options,
    )  # fmt: skip
    return out


def backward(
    x: Tensor, dy: Tensor, weight: Tensor, form: NormForm, records: int, for_weight: bool, for_bias: bool
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """See `Layers.norm_backward`."""
    width, dx = x.shape[-1], x.new_empty(x.shape)
    tokens, (span, options) = x.numel() // (records * width), _tiling(width)
    spans = -(-tokens // span)
    d_weight = x.new_empty((records, spans, width), dtype=torch.float32) if for_weight else None
    d_bias = x.new_empty((records, spans, width), dtype=torch.float32) if for_bias else None
    norm_backward_kernel[(records * spans,)](
        x.contiguous(), dy.contiguous(), weight.contiguous(), dx, d_weight, d_bias, tokens, spans, width,
        form.eps, form.offset, span, form.centred, **options,
    )  # fmt: skip
    return dx, d_weight, d_bias
