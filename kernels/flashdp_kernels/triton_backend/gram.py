"""The norm of G_b = left_bᵀ right_b from two T×T Gram matrices A and B, on tensor cores: ‖G_b‖² = Σ A ∘ B.

G_b is then computed only once, by `products.add_products`, which applies the record's factor to an fp32 tile. No
operand is rounded again, so the only errors are those of adding up in fp32. When a record's token gradients cancel,
those errors are all that is left, so what is written here is an upper bound on the squared norm of what gets added.

Assumed of the hardware: a sum of k products errs by at most k ε times the sum of their magnitudes, where ε is 2⁻²²
for 16-bit operands (tensor cores may truncate) and 2⁻²³ for fp32. With S = Σ_t ‖left_t‖ ‖right_t‖:

- A and B are summed 64 columns at a time, and those sums are added by ordinary fp32 additions. So Σ A ∘ B is within
  γ S² of ‖G_b‖², where γ = 128 ε + (M / 64 + N / 64 + 72) 2⁻²⁴. The 72 covers the sum over one tile of A ∘ B.
  With a width that is no multiple of 16, read 32 for 64, and 64 for 128.
- The tile that is added is within δ S of G_b, where δ = (max(T, 256) + 2) ε, with T rounded up to a power of two. So
  the padding that other records bring to a short record does not change its margin.
- (‖G_b‖ + δ S)² ≤ (1 + η) ‖G_b‖² + (1 + 1 / η) δ² S² for any η > 0, which makes the bound a sum over tiles.

The bound is the right-hand side with η = 2⁻¹⁰, and with Σ A ∘ B + γ S² in place of ‖G_b‖². In ordinary records S² is
below T ‖G_b‖², and the norm then comes out less than 1% high at 256 tokens, and 0.2% at 32.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..gradients import Outer, Rows
from ..gram import terms_of_rows
from .squares import SUM_TILE, as_rows, share_of_squares
from .target import INTERPRETED, REGISTER_LIMIT

TILE = 32  # tokens
MOST_TOKENS = 512
_COLUMNS = 64
_MOST_SLICES = 32
_ETA = tl.constexpr(2.0**-10)
# A record has fewer than 2¹³ parts, and they may be negative. This share of each pays for adding them up in any order.
_PARTS_ERROR = tl.constexpr(2.0**-11)
# Added to each token's sum of squares. It pays for any products that underflow.
_LEAST_SQUARE = tl.constexpr(2.0**-80)


@triton.jit
def _negated_gram(values, stride, tokens, start, end, COLUMNS: tl.constexpr, WIDEN: tl.constexpr):
    """Minus one tile of a record's Gram matrix over the columns from `start` to `end`, and its tokens' norms."""
    first, T, ones, others = tokens
    tile = tl.zeros((ones.shape[0], others.shape[0]), tl.float32)
    one_squares = tl.zeros((ones.shape[0], COLUMNS), tl.float32)
    other_squares = tl.zeros((COLUMNS, others.shape[0]), tl.float32)
    one_rows, other_rows = values + (first + ones[:, None]) * stride, values + (first + others[None, :]) * stride
    for column in range(start, end, COLUMNS):
        columns = column + tl.arange(0, COLUMNS)
        a = tl.load(one_rows + columns[None, :], mask=(ones[:, None] < T) & (columns[None, :] < end), other=0.0)
        b = tl.load(other_rows + columns[:, None], mask=(others[None, :] < T) & (columns[:, None] < end), other=0.0)
        if WIDEN:  # the interpreter's bf16 dot is wrong
            a = a.to(tl.float32)
            b = b.to(tl.float32)
        # The compiler would fold an addition into the tensor cores' own sum, whose error would then grow with `end`.
        tile -= tl.dot(a, b, input_precision="ieee")
        one_squares += a.to(tl.float32) * a.to(tl.float32)
        other_squares += b.to(tl.float32) * b.to(tl.float32)
    return tile, tl.sqrt(tl.sum(one_squares, 1) + _LEAST_SQUARE), tl.sqrt(tl.sum(other_squares, 0) + _LEAST_SQUARE)


@triton.jit
def _places(tiles, index, TILE: tl.constexpr):
    """Where the three results of `_negated_gram` are kept for the tile of that 64-bit `index`."""
    first_row = tiles + index * (TILE + 2) * TILE + tl.arange(0, TILE)
    return (
        first_row[None, :] + tl.arange(0, TILE)[:, None] * TILE,
        first_row + TILE * TILE,
        first_row + TILE * (TILE + 1),
    )


@triton.jit(do_not_specialize=["T", "pairs", "bias_T"])
def gram_kernel(
    left, right, known, kept, squares, T, pairs, M, N, left_stride, right_stride, span, margin,
    values, sums, bias_T, bias_N, bias_stride, SUM_ROWS: tl.constexpr, SUM_COLUMNS: tl.constexpr,
    TILE: tl.constexpr, COLUMNS: tl.constexpr, WIDEN: tl.constexpr,
):  # fmt: skip
    """A program takes one tile on or below the diagonal, for `span` of left's columns: for that many rows of G_b.

    It reads right's tile from `known`, if another layer has left it there, and writes it to `kept`, if that is given.
    """
    program, parts = tl.program_id(0), pairs * tl.cdiv(M, span)
    record, part = (program // parts).to(tl.int64), program % parts
    row, column = 0, part % pairs
    while column > row:
        row += 1
        column -= row
    tokens = (record * T, T, row * TILE + tl.arange(0, TILE), column * TILE + tl.arange(0, TILE))
    start = part // pairs * span
    a, left_ones, left_others = _negated_gram(
        left, left_stride, tokens, start, tl.minimum(start + span, M), COLUMNS, WIDEN
    )
    if known is None:
        b, right_ones, right_others = _negated_gram(right, right_stride, tokens, 0, N, COLUMNS, WIDEN)
    else:
        tile_at, ones_at, others_at = _places(known, record * pairs + part % pairs, TILE)
        b, right_ones, right_others = tl.load(tile_at), tl.load(ones_at), tl.load(others_at)
    if kept is not None:  # noqa: SIM102 (this one is decided at compile time)
        if part < pairs:  # the first slice
            tile_at, ones_at, others_at = _places(kept, record * pairs + part, TILE)
            tl.store(tile_at, b)
            tl.store(ones_at, right_ones)
            tl.store(others_at, right_others)
    square = tl.sum(tl.sum(a * b, 1)) * (1 + _ETA)
    square += margin * tl.sum(left_ones * right_ones) * tl.sum(left_others * right_others)
    square = (square + _PARTS_ERROR * tl.abs(square)) * tl.where(row == column, 1.0, 2.0)
    if values is not None:  # the bias, shared out over the record's programs
        square += (1 + _PARTS_ERROR) * share_of_squares(
            values, sums, record, part.to(tl.int64), parts, bias_T, bias_N, bias_stride, SUM_ROWS, SUM_COLUMNS
        )
    tl.store(squares + program, square)


@functools.cache
def _plan(dtype: torch.dtype, tokens: int, m: int, n: int) -> tuple[int, int, int, int, float]:
    """The Gram tiles, the slices of left, a slice's width, the columns in a product, and the multiple of S² to add."""
    assert tokens <= MOST_TOKENS
    side = triton.cdiv(tokens, TILE)
    # A vocabulary is too wide for one program. Each slice computes right's Gram matrix again, so slices are wider.
    span = _COLUMNS * triton.cdiv(m, _COLUMNS * min(_MOST_SLICES, max(1, m // max(2 * n, 512))))
    columns = _COLUMNS // 2 if m % 16 or n % 16 else _COLUMNS  # odd widths are loaded one by one, in more registers
    epsilon, eta = 2.0**-23 if dtype == torch.float32 else 2.0**-22, _ETA.value
    gamma = 2 * columns * epsilon + ((span + n) / columns + 2 * TILE + 8) * 2.0**-24
    delta = (max(256, triton.next_power_of_2(tokens)) + 2) * epsilon
    margin = (1 + eta) * gamma + (1 + 1 / eta) * delta**2
    return side * (side + 1) // 2, triton.cdiv(m, span), span, columns, 1.01 * margin  # 1%: S is itself rounded


def bound_squares(outer: Outer, summed: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """The parts of the bound for each G_b together with its bias's gradient Σ_t summed[b, t], and that gradient."""
    left, right, shared = outer.left, outer.right.to(outer.left.dtype), outer.shared
    if shared is None and left.shape[2] < right.shape[2]:  # only left is sliced
        left, right = right, left
    (left, left_stride), (right, right_stride) = as_rows(left), as_rows(right)
    (records, tokens, m), n = left.shape, right.shape[2]
    pairs, slices, span, columns, margin = _plan(left.dtype, tokens, m, n)
    squares, sums, bias = left.new_empty((records, pairs * slices), dtype=torch.float32), None, (0, 0, 0)
    if summed is not None:
        summed, stride = as_rows(summed)
        sums, bias = squares.new_empty((records, summed.shape[2])), (summed.shape[1], summed.shape[2], stride)
    known = None if shared is None else shared.find(right, "tiles")
    kept = squares.new_empty((records, pairs, TILE + 2, TILE)) if shared is not None and known is None else None
    warps = 8 if left.dtype == torch.float32 else 4  # with fewer, fp32 would spill registers
    gram_kernel[(records * pairs * slices,)](
        left, right, known, kept, squares, tokens, pairs, m, n, left_stride, right_stride, span, margin, summed, sums,
        *bias, *SUM_TILE, TILE, columns, INTERPRETED, num_warps=warps, num_stages=3, **REGISTER_LIMIT,
    )  # fmt: skip
    if shared is not None and kept is not None:
        shared.keep(right, "tiles", kept)
    return squares, sums


def with_rows(bounds: Tensor, outer: Outer, rows: Rows) -> Tensor:
    """From the `bounds` [B, 1] for the products G, those for G + R, where R is the `rows` of a tied embedding.

    The error of the product that is added is the same, so the bound only needs ‖G + R‖² in place of ‖G‖². The
    difference is found in fp64. The part of its error that grows with S² is far inside the spare 1% of the margin.
    """
    difference, mass = terms_of_rows(outer, rows)
    tokens, count = outer.left.shape[1], rows.ids.shape[1]
    difference.addcmul_(mass, mass, value=(outer.right.shape[2] + (tokens + count) ** 2) * 2.0**-52)
    norms = difference.mul_(1 + _ETA.value).add_(bounds[:, 0]).clamp_(min=0).sqrt_()
    norms.add_(mass.add_(norms), alpha=(count + 2) * 2.0**-24)  # adding a row rounds a value of at most that size
    return norms.square_().float()[:, None]
