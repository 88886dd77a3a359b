"""Turn squared norms into factors, scale stored gradients and add them to accumulators, in one launch.

Every program works the factors out for itself, from the same numbers in the same order, so all get the same ones.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..clip import Clip
from .squares import MOST_PARTS, as_records
from .target import REGISTER_LIMIT

# A small parameter has few programs, so each takes several records at once.
SMALL_SIZE = 2**16
SMALL = {"RECORDS": 16, "BLOCK": 256, "PARTS": 64, "num_warps": 4, **REGISTER_LIMIT}
_LARGE = {"RECORDS": 1, "BLOCK": 4096, "PARTS": MOST_PARTS, "num_warps": 8, **REGISTER_LIMIT}


@triton.jit
def record_factors(records, B, clipping, is_writer, PARTS: tl.constexpr):
    """See `Clip.settle`."""
    squares, parts, bound, stability, gains, loss_scale, norms, factors = clipping
    inside = records < B
    if squares is None:
        factor = tl.load(factors + records, mask=inside, other=0.0)
    else:
        square = tl.zeros((records.shape[0], PARTS), tl.float32)
        for start in range(0, parts, PARTS):
            columns = start + tl.arange(0, PARTS)[None, :]
            square += tl.load(squares + records[:, None] * parts + columns, inside[:, None] & (columns < parts), 0.0)
        norm, limit = tl.div_rn(tl.sqrt_rn(tl.sum(square, 1)), loss_scale), tl.load(bound)
        is_scaled = norm > tl.where(stability > 0, -1.0, limit)
        factor = tl.where(is_scaled, tl.div_rn(limit, tl.where(is_scaled, norm + stability, 1.0)), 1.0)
        factor = tl.where(norm < float("inf"), factor * tl.load(gains + records, mask=inside, other=0.0), 0.0)
        if is_writer:
            tl.store(norms + records, norm, mask=inside)
            tl.store(factors + records, factor, mask=inside)
    return factor


@triton.jit
def add_block(
    total, values, size, stride, block, B, clipping, is_writer,
    RECORDS: tl.constexpr, BLOCK: tl.constexpr, PARTS: tl.constexpr,
):  # fmt: skip
    offsets = block * BLOCK + tl.arange(0, BLOCK)
    summed = tl.zeros((RECORDS, BLOCK), tl.float32)
    for start in range(0, B, RECORDS):
        records = (start + tl.arange(0, RECORDS)).to(tl.int64)
        inside = (records[:, None] < B) & (offsets[None, :] < size)
        value = tl.load(values + records[:, None] * stride + offsets[None, :], mask=inside, other=0.0).to(tl.float32)
        factor = record_factors(records, B, clipping, is_writer, PARTS)[:, None]
        summed += tl.where(factor != 0, factor * value, 0.0)
    tl.store(total + offsets, tl.load(total + offsets, mask=offsets < size) + tl.sum(summed, 0), mask=offsets < size)


@triton.jit(
    do_not_specialize=["B", "blocks", "parts", "group", "first", "width"],
    do_not_specialize_on_alignment=["factors"],
)
def add_scaled_kernel(
    total, values, size, stride, other_total, other_values, other_size, other_stride, B, blocks,
    factors, squares, parts, bounds, stability, gains, loss_scale, norms, group, first, width,
    RECORDS: tl.constexpr, BLOCK: tl.constexpr, PARTS: tl.constexpr,
):  # fmt: skip
    block = tl.program_id(0).to(tl.int64)
    norms += tl.cast(group, tl.int64) * width + first
    clipping = (squares, parts, bounds + group, stability, gains + first, loss_scale, norms, factors + first)
    if block < blocks:
        add_block(total, values, size, stride, block, B, clipping, block == 0, RECORDS, BLOCK, PARTS)
    elif other_total is not None:
        add_block(
            other_total, other_values, other_size, other_stride, block - blocks, B, clipping, block == 0,
            RECORDS, BLOCK, PARTS,
        )  # fmt: skip


def clip_and_add(
    clip: Clip,
    group: int,
    first: int,
    squares: Tensor,
    total: Tensor | None = None,
    values: Tensor | None = None,
    other_total: Tensor | None = None,
    other_values: Tensor | None = None,
) -> None:
    """`Clip.settle` for the records from `first` on, then `add_scaled` for up to two parameters."""
    if squares.shape[1] > MOST_PARTS:
        squares = squares.sum(1, keepdim=True)
    values, size, stride = (squares, 0, 0) if values is None else as_records(values)
    other_values, other_size, other_stride = (None, 0, 0) if other_values is None else as_records(other_values)
    options = SMALL if size + other_size <= SMALL_SIZE else _LARGE
    blocks = max(1, -(-size // options["BLOCK"]))
    add_scaled_kernel[(blocks + -(-other_size // options["BLOCK"]),)](
        squares if total is None else total, values, size, stride, other_total, other_values, other_size, other_stride,
        squares.shape[0], blocks, clip.factors, squares, squares.shape[1], clip.bounds, clip.stability, clip.gains,
        clip.loss_scale, clip.norms, group, first, clip.norms.shape[1], **options,
    )  # fmt: skip


def add_scaled(total: Tensor, values: Tensor, factors: Tensor) -> None:
    """See `Backend.add_scaled`."""
    values, size, stride = as_records(values)
    options = SMALL if size <= SMALL_SIZE else _LARGE
    blocks = -(-size // options["BLOCK"])
    add_scaled_kernel[(blocks,)](
        total, values, size, stride, None, None, 0, 0, factors.shape[0], blocks,
        factors, None, 0, total, 0.0, total, 1.0, total, 0, 0, 0, **options,
    )  # fmt: skip
