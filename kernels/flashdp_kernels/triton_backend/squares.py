"""The parts of each record's squared norm, for gradients that exist already or are a sum over tokens."""

import functools
import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from .target import REGISTER_LIMIT

MOST_PARTS = 512  # every program that accumulates adds a record's parts up again, so there must be few
SUM_TILE = (64, 32)
_DENSE_TILE = (1, 4096)


@triton.jit
def share_of_squares(values, sums, record, part, parts, T, N, stride, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """The sum of squares over every `parts`-th block of a record's N values. `record` and `part` are 64-bit.

    With ROWS > 1 the record has T rows of them, whose sum is what counts, and is written to `sums`.
    """
    square = tl.zeros((COLUMNS,), tl.float32)
    for first in range(part * COLUMNS, N, tl.cast(parts, tl.int64) * COLUMNS):
        columns = first + tl.arange(0, COLUMNS)
        if ROWS > 1:
            tile = tl.zeros((ROWS, COLUMNS), tl.float32)
            for start in range(0, T, ROWS):
                rows = start + tl.arange(0, ROWS)[:, None]
                pointers = values + (record * T + rows) * stride + columns[None, :]
                tile += tl.load(pointers, mask=(rows < T) & (columns[None, :] < N), other=0.0).to(tl.float32)
            value = tl.sum(tile, 0)
            tl.store(sums + record * N + columns, value, mask=columns < N)
        else:
            value = tl.load(values + record * stride + columns, mask=columns < N, other=0.0).to(tl.float32)
        square += value * value
    return tl.sum(square)


@triton.jit(do_not_specialize=["parts", "T", "other_T"])
def squares_kernel(
    squares, parts, values, sums, T, N, stride, other_values, other_sums, other_T, other_N, other_stride,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, OTHER_ROWS: tl.constexpr, OTHER_COLUMNS: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    record, part = program // parts, program % parts
    square = share_of_squares(values, sums, record, part, parts, T, N, stride, ROWS, COLUMNS)
    if other_values is not None:
        square += share_of_squares(
            other_values, other_sums, record, part, parts, other_T, other_N, other_stride, OTHER_ROWS, OTHER_COLUMNS
        )
    tl.store(squares + program, square)


def as_rows(values: Tensor) -> tuple[Tensor, int]:
    """`values` [B, T, N] with its rows evenly spaced and each contiguous, and the distance between them."""
    if not values.is_contiguous():
        between_records, between_rows, between_columns = values.stride()
        if between_columns == 1 and between_records == values.shape[1] * between_rows:
            return values, between_rows
        values = values.contiguous()
    return values, values.shape[2]


def as_records(values: Tensor) -> tuple[Tensor, int, int]:
    """`values` [B, …] with each record contiguous, a record's size, and the distance between records."""
    size = math.prod(values.shape[1:])
    if not values.is_contiguous() and values[0].is_contiguous():
        return values, size, values.stride(0)
    return values.contiguous(), size, size


def _arguments(values: Tensor, is_summed: bool) -> tuple[Tensor, Tensor, int, int, int]:
    if not is_summed:
        values, size, stride = as_records(values)
        return values, values, 1, size, stride
    records, tokens, size = values.shape
    values, stride = as_rows(values)
    return values, values.new_empty((records, size), dtype=torch.float32), tokens, size, stride


@functools.cache
def _tiling(size: int, is_summed: bool, other_size: int, other_is_summed: bool) -> tuple[int, dict[str, int]]:
    (rows, columns), (other_rows, other_columns) = (
        SUM_TILE if s else _DENSE_TILE for s in (is_summed, other_is_summed)
    )
    parts = min(MOST_PARTS, max(1, triton.cdiv(size, columns), triton.cdiv(other_size, other_columns)))
    return parts, {"ROWS": rows, "COLUMNS": columns, "OTHER_ROWS": other_rows, "OTHER_COLUMNS": other_columns}


def measure(
    values: Tensor, is_summed: bool, other: Tensor | None = None, other_is_summed: bool = False
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The squares of one or two parameters together, and the per-record gradients of each."""
    first = _arguments(values, is_summed)
    second = (None, None, 0, 0, 0) if other is None else _arguments(other, other_is_summed)
    parts, options = _tiling(first[3], is_summed, second[3], other_is_summed)
    squares = values.new_empty((values.shape[0], parts), dtype=torch.float32)
    squares_kernel[(values.shape[0] * parts,)](
        squares, parts, *first, *second, **options, **REGISTER_LIMIT, num_warps=8
    )
    return squares, first[1], second[1]
