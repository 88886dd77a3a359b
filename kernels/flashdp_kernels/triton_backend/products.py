"""Tiled per-record products G_b = left_bᵀ right_b, with each tile's sum of squares reduced on chip."""

import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED = bool(triton.knobs.runtime.interpret)
# Left to itself, NVIDIA's assembler spills a few values to get down to 128 registers. AMD's has no such option.
REGISTER_LIMIT = {} if torch.version.hip else {"maxnreg": 255}


def tiling(dtype: torch.dtype) -> dict[str, int]:
    """One tiling for both kernels, so that they add the same terms in the same order."""
    if dtype == torch.float32:
        return {"BLOCK_M": 64, "BLOCK_N": 64, "BLOCK_T": 16, "num_warps": 8, "num_stages": 2}
    return {"BLOCK_M": 128, "BLOCK_N": 128, "BLOCK_T": 32, "num_warps": 8, "num_stages": 3}


@triton.jit
def _tile_product(left, right, record, rows, columns, T, M, N, BLOCK_T: tl.constexpr, WIDEN: tl.constexpr):
    """One tile of G_b, accumulated over the tokens in fp32."""
    tokens = tl.arange(0, BLOCK_T)
    left_offsets = tokens[:, None] * M + rows[None, :]
    right_offsets = tokens[:, None] * N + columns[None, :]
    tile = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for start in range(0, T, BLOCK_T):
        first = record * T + start  # 64-bit, as `record` is
        inside = tokens[:, None] < T - start
        a = tl.load(left + first * M + left_offsets, mask=inside & (rows[None, :] < M), other=0.0)
        b = tl.load(right + first * N + right_offsets, mask=inside & (columns[None, :] < N), other=0.0)
        if WIDEN:  # the interpreter's bf16 dot is wrong
            a = a.to(tl.float32)
            b = b.to(tl.float32)
        tile = tl.dot(tl.trans(a), b, tile, input_precision="ieee")
    return tile


@triton.jit
def _tile_indices(tile, N, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr):
    across = tl.cdiv(N, BLOCK_N)
    return tile // across * BLOCK_M + tl.arange(0, BLOCK_M), tile % across * BLOCK_N + tl.arange(0, BLOCK_N)


@triton.jit(do_not_specialize=["T"])
def record_gradients_kernel(
    left, right, out, tile_squares, T, M, N,
    STORE: tl.constexpr, WIDEN: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0)
    tiles = tl.cdiv(M, BLOCK_M) * tl.cdiv(N, BLOCK_N)
    record = (program // tiles).to(tl.int64)
    rows, columns = _tile_indices(program % tiles, N, BLOCK_M, BLOCK_N)
    tile = _tile_product(left, right, record, rows, columns, T, M, N, BLOCK_T, WIDEN)
    if STORE:
        rounded = tile.to(out.dtype.element_ty)
        inside = (rows[:, None] < M) & (columns[None, :] < N)
        tl.store(out + (record * M + rows[:, None]) * N + columns[None, :], rounded, mask=inside)
        tile = rounded.to(tl.float32)  # the norm is that of what will be accumulated
    tl.store(tile_squares + program, tl.sum(tl.sum(tile * tile, 1)))


@triton.jit(do_not_specialize=["B", "T"])
def add_products_kernel(
    left, right, total, factors, B, T, M, N,
    WIDEN: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_T: tl.constexpr,
):  # fmt: skip
    rows, columns = _tile_indices(tl.program_id(0), N, BLOCK_M, BLOCK_N)
    summed = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for record in range(B):
        factor = tl.load(factors + record)
        tile = _tile_product(left, right, tl.cast(record, tl.int64), rows, columns, T, M, N, BLOCK_T, WIDEN)
        summed += tl.where(factor != 0, factor * tile, 0.0)
    pointers = total + rows[:, None].to(tl.int64) * N + columns[None, :]
    inside = (rows[:, None] < M) & (columns[None, :] < N)
    tl.store(pointers, tl.load(pointers, mask=inside) + summed, mask=inside)


def _prepare(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, int, dict[str, int]]:
    options = tiling(left.dtype) | REGISTER_LIMIT | {"WIDEN": INTERPRETED}
    tiles = triton.cdiv(left.shape[2], options["BLOCK_M"]) * triton.cdiv(right.shape[2], options["BLOCK_N"])
    return left.contiguous(), right.to(left.dtype).contiguous(), tiles, options


def record_gradients(left: Tensor, right: Tensor, out: Tensor | None) -> Tensor:
    """Each G_b's squared norm. G_b itself goes to `out`, if given."""
    left, right, tiles, options = _prepare(left, right)
    records, tokens, m = left.shape
    tile_squares = left.new_empty((records, tiles), dtype=torch.float32)
    record_gradients_kernel[(records * tiles,)](
        left, right, tile_squares if out is None else out, tile_squares, tokens, m, right.shape[2],
        STORE=out is not None, **options,
    )  # fmt: skip
    return tile_squares.sum(1)  # the block-wise all-reduce: the kernel's end was the barrier


def add_products(total: Tensor, left: Tensor, right: Tensor, factors: Tensor) -> None:
    """total += Σ_b factors[b] G_b, without storing any G_b."""
    left, right, tiles, options = _prepare(left, right)
    add_products_kernel[(tiles,)](left, right, total, factors, *left.shape, right.shape[2], **options)
