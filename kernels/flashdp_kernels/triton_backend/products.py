"""Tiled per-record products G_b = left_bᵀ right_b, with each tile's sum of squares reduced on chip."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from .squares import SUM_TILE, as_rows, share_of_squares
from .target import INTERPRETED, REGISTER_LIMIT


@functools.cache
def tiling(dtype: torch.dtype, m: int, n: int, least_tiles: int = 0) -> tuple[int, dict[str, int]]:
    """The number of tiles, and one tiling for both kernels, so that they add the same terms in the same order.

    Tiles are made smaller if there would be fewer than `least_tiles`.
    """
    if dtype == torch.float32:
        side, options = 64, {"BLOCK_T": 16, "num_warps": 8, "num_stages": 2}
    elif m * n < least_tiles * 128**2 or (min(m, n) > 64 and (m % 16 or n % 16)):  # odd widths need more registers
        side, options = 64, {"BLOCK_T": 32, "num_warps": 4, "num_stages": 3}
    elif min(m, n) > 64:
        side, options = 128, {"BLOCK_T": 32, "num_warps": 8, "num_stages": 3}
    else:  # LoRA's thin matrices would leave large tiles mostly empty
        side, options = 64, {"BLOCK_T": 64, "num_warps": 4, "num_stages": 3}
    rows, columns = (min(side, max(16, triton.next_power_of_2(length))) for length in (m, n))
    options |= {"BLOCK_M": rows, "BLOCK_N": columns, "WIDEN": INTERPRETED, **REGISTER_LIMIT}
    return triton.cdiv(m, rows) * triton.cdiv(n, columns), options


@triton.jit
def _add_tokens(tile, operands, record, start, rows, columns, BLOCK_T: tl.constexpr, WIDEN: tl.constexpr):
    """One fp32 `tile` of G_b, plus the share of the BLOCK_T tokens from `start` on. `record` is 64-bit."""
    left, right, T, M, N, left_stride, right_stride = operands
    tokens = tl.arange(0, BLOCK_T)
    first = record * T + start
    inside = tokens < T - start
    # Left is loaded transposed. `tl.trans` after the load would keep it from being copied asynchronously.
    left_offsets = rows[:, None] + tokens[None, :] * left_stride
    right_offsets = tokens[:, None] * right_stride + columns[None, :]
    a = tl.load(left + first * left_stride + left_offsets, inside[None, :] & (rows[:, None] < M), 0.0)
    b = tl.load(right + first * right_stride + right_offsets, inside[:, None] & (columns[None, :] < N), 0.0)
    if WIDEN:  # the interpreter's bf16 dot is wrong
        a = a.to(tl.float32)
        b = b.to(tl.float32)
    return tl.dot(a, b, tile, input_precision="ieee")


@triton.jit
def _tile_indices(tile, M, N, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr):
    """Tiles run down bands of 8 rows, so that those in flight share their operands in the L2 cache."""
    in_band = 8 * tl.cdiv(N, BLOCK_N)
    top = tile // in_band * 8
    height = tl.minimum(8, tl.cdiv(M, BLOCK_M) - top)
    row, column = top + tile % in_band % height, tile % in_band // height
    return row * BLOCK_M + tl.arange(0, BLOCK_M), column * BLOCK_N + tl.arange(0, BLOCK_N)


@triton.jit(do_not_specialize=["T", "bias_T"])
def record_gradients_kernel(
    left, right, out, squares, T, M, N, left_stride, right_stride, values, sums, bias_T, bias_N, bias_stride,
    SUM_ROWS: tl.constexpr, SUM_COLUMNS: tl.constexpr,
    WIDEN: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0)
    tiles = tl.cdiv(M, BLOCK_M) * tl.cdiv(N, BLOCK_N)
    record = (program // tiles).to(tl.int64)
    rows, columns = _tile_indices(program % tiles, M, N, BLOCK_M, BLOCK_N)
    operands = (left, right, T, M, N, left_stride, right_stride)
    tile = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for start in range(0, T, BLOCK_T):
        tile = _add_tokens(tile, operands, record, start, rows, columns, BLOCK_T, WIDEN)
    if out is not None:
        rounded = tile.to(out.dtype.element_ty)
        inside = (rows[:, None] < M) & (columns[None, :] < N)
        tl.store(out + (record * M + rows[:, None]) * N + columns[None, :], rounded, mask=inside)
        tile = rounded.to(tl.float32)  # the norm is that of what will be accumulated
    square = tl.sum(tl.sum(tile * tile, 1))
    if values is not None:  # the bias, shared out over the record's programs
        part = (program % tiles).to(tl.int64)
        square += share_of_squares(
            values, sums, record, part, tiles, bias_T, bias_N, bias_stride, SUM_ROWS, SUM_COLUMNS
        )
    tl.store(squares + program, square)


@triton.jit
def add_tile(
    operands, total, factors, B, index,
    WIDEN: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    """Add one tile of Σ_b factors[b] G_b to `total`. A factor multiplies fp32 values, never a 16-bit operand.

    One loop runs over the tokens of all the records, so the next record's are loaded while this one's are multiplied.
    A loop for each record would fill and drain the pipeline of loads every one to four turns.
    """
    T, M, N = operands[2], operands[3], operands[4]
    rows, columns = _tile_indices(index, M, N, BLOCK_M, BLOCK_N)
    summed = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    tile = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    record = 0
    start = 0
    for _ in range(B * tl.cdiv(T, BLOCK_T)):
        factor = tl.load(factors + record)
        tile = _add_tokens(tile, operands, tl.cast(record, tl.int64), start, rows, columns, BLOCK_T, WIDEN)
        is_complete = start + BLOCK_T >= T
        if is_complete:
            summed = tl.where(factor != 0, summed + factor * tile, summed)
            tile = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
        record = tl.where(is_complete, record + 1, record)
        start = tl.where(is_complete, 0, start + BLOCK_T)
    pointers = total + rows[:, None].to(tl.int64) * N + columns[None, :]
    inside = (rows[:, None] < M) & (columns[None, :] < N)
    tl.store(pointers, tl.load(pointers, mask=inside) + summed, mask=inside)


@triton.jit(do_not_specialize=["B", "T"], do_not_specialize_on_alignment=["factors"])
def add_products_kernel(
    left, right, total, factors, B, T, M, N, left_stride, right_stride,
    WIDEN: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    operands = (left, right, T, M, N, left_stride, right_stride)
    add_tile(operands, total, factors, B, tl.program_id(0), WIDEN, BLOCK_M, BLOCK_N, BLOCK_T)


def record_gradients(
    left: Tensor, right: Tensor, out: Tensor | None, summed: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """The squares of each G_b together with its bias's gradient Σ_t summed[b, t], and that gradient.

    G_b itself goes to `out`, if given.
    """
    (left, left_stride), (right, right_stride) = as_rows(left), as_rows(right.to(left.dtype))
    (records, tokens, m), n = left.shape, right.shape[2]
    tiles, options = tiling(left.dtype, m, n)
    squares, sums, bias = left.new_empty((records, tiles), dtype=torch.float32), None, (0, 0, 0)
    if summed is not None:
        summed, stride = as_rows(summed)
        sums, bias = squares.new_empty((records, summed.shape[2])), (summed.shape[1], summed.shape[2], stride)
    record_gradients_kernel[(records * tiles,)](
        left, right, out, squares, tokens, m, n, left_stride, right_stride, summed, sums, *bias, *SUM_TILE, **options
    )
    return squares, sums


def add_products(total: Tensor, left: Tensor, right: Tensor, factors: Tensor, least_tiles: int = 0) -> None:
    """total += Σ_b factors[b] G_b, without storing any G_b. One program adds all the records to its tile."""
    (left, left_stride), (right, right_stride) = as_rows(left), as_rows(right.to(left.dtype))
    tiles, options = tiling(left.dtype, left.shape[2], right.shape[2], least_tiles)
    add_products_kernel[(tiles,)](
        left, right, total, factors, *left.shape, right.shape[2], left_stride, right_stride, **options
    )
