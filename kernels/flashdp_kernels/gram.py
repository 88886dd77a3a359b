"""The Gram (ghost) norm in PyTorch, for short records: ‖leftᵀ right‖² = ⟨left leftᵀ, right rightᵀ⟩.

This norm never sees the values that get accumulated, and when a record's token gradients cancel, rounding
error is all that is left of both. So the result is an upper bound. With S = Σ_t ‖left_t‖ ‖right_t‖:

- the fp64 Gram sum is within (M + N + T²) 2⁻⁵³ S² of the true squared norm;
- the fp32 product that is accumulated is within (T + 2) 2⁻²⁴ S of the true gradient.

16-bit operands are widened first, which is exact. In fp32 the first term would over-clip ordinary records by a
percent or more.

A tied embedding adds rows R to the product G. ‖G + R‖² = ‖G‖² + ‖R‖² + 2 ⟨G, R⟩, and the last two terms need only the
rows that the record touches. They count as further tokens in T, and their norms are added to S.
"""

import torch
from torch import Tensor

from . import onednn
from .gradients import Measured, Outer, Rows

# Temporaries do not grow with the batch. A CPU's stay in cache, and a GPU's are large enough to repay their launches.
_CPU_ELEMENTS, _GPU_ELEMENTS = 2**20, 2**25


def measure_by_gram(outer: Outer, rows: Rows | None) -> Measured:
    """Measure `outer`, plus the `rows` of an embedding that shares its weight."""
    records, tokens, m = outer.left.shape
    n = outer.right.shape[2]
    elements, width = (_CPU_ELEMENTS, min(m, n)) if outer.left.is_cpu else (_GPU_ELEMENTS, max(m, n))
    step = max(1, elements // max(1, tokens * width))
    chunks = [slice(start, start + step) for start in range(0, records, step)]

    def add_to(total: Tensor, factors: Tensor) -> None:
        for chunk in chunks:
            _add_product(total, outer[chunk], factors[chunk])
            if rows is not None:
                rows[chunk].add_to(total, factors[chunk])

    bounds = [_norm_bound(outer[chunk], None if rows is None else rows[chunk]) for chunk in chunks]
    return Measured(torch.cat(bounds).square_().float()[:, None], add_to)


def _add_product(total: Tensor, outer: Outer, factors: Tensor) -> None:
    left, right = outer.left, outer.right
    if not factors.is_cpu:  # a GPU is not waited for
        left, right = (values.where(factors.view(-1, 1, 1) != 0, 0) for values in (left, right))
    elif not factors.all():
        left, right, factors = (values[factors != 0] for values in (left, right, factors))
    left, right = left.float(), right.float()
    if left.shape[2] < right.shape[2]:
        left = left * factors.view(-1, 1, 1)
    else:
        right = right * factors.view(-1, 1, 1)
    left, right = left.flatten(0, 1).T, right.flatten(0, 1)
    if left.is_cpu and onednn.serves(left, right):
        onednn.product(left, right, total, add=True)
    else:
        total.addmm_(left, right)


def _norm_bound(outer: Outer, rows: Rows | None) -> Tensor:
    _, tokens, m = outer.left.shape
    products = _gram(outer.left).mul_(_right_gram(outer))  # [B, T, T]
    square = products.sum((1, 2))
    mass = products.diagonal(dim1=1, dim2=2).sqrt().sum(1)  # S
    if rows is not None:
        more_square, more_mass = terms_of_rows(outer, rows)
        square, mass, tokens = square + more_square, mass + more_mass, tokens + rows.ids.shape[1]
    gram_error = (m + outer.right.shape[2] + tokens**2) * 2.0**-53 * mass.square()
    return (square.clamp(min=0) + gram_error).sqrt() + (tokens + 2) * 2.0**-24 * mass


def terms_of_rows(outer: Outer, rows: Rows) -> tuple[Tensor, Tensor]:
    """‖R‖² + 2 ⟨G, R⟩ and the sum of the rows' norms, for each record, in fp64."""
    values = rows.values.double()
    own = (values @ values.mT).mul_(rows.ids[:, :, None] == rows.ids[:, None, :])
    at_ids = outer.left.gather(2, rows.ids[:, None, :].expand(-1, outer.left.shape[1], -1))  # [B, T, T']
    cross = (outer.right.double() @ values.mT).mul_(at_ids)
    return own.sum((1, 2)).add_(cross.sum((1, 2)), alpha=2), own.diagonal(dim1=1, dim2=2).sqrt().sum(1)


def _right_gram(outer: Outer) -> Tensor:
    if outer.shared is None:
        return _gram(outer.right)
    gram = outer.shared.find(outer.right, "fp64")
    if gram is None:
        gram = _gram(outer.right)
        outer.shared.keep(outer.right, "fp64", gram)
    return gram


def _gram(values: Tensor) -> Tensor:
    records, tokens, _ = values.shape
    gram = values.new_zeros((records, tokens, tokens), dtype=torch.float64)
    elements = _CPU_ELEMENTS if values.is_cpu else _GPU_ELEMENTS
    for block in values.split(max(64, elements // max(1, records * tokens)), dim=2):
        block = block.double()
        gram.baddbmm_(block, block.mT)
    return gram
