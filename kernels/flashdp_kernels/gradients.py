"""The three forms in which one use of a parameter states its per-record gradients. Axis 0 is the record."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Outer:
    """G_b = left_bᵀ right_b, as in a linear layer."""

    left: Tensor  # [B, T, M]
    right: Tensor  # [B, T, N]

    def __getitem__(self, records: slice) -> "Outer":
        return Outer(self.left[records], self.right[records])


@dataclass(frozen=True)
class Rows:
    """G_b[ids[b, t]] += values[b, t], as in an embedding."""

    ids: Tensor  # [B, T]
    values: Tensor  # [B, T, N]

    def __getitem__(self, records: slice) -> "Rows":
        return Rows(self.ids[records], self.values[records])


@dataclass(frozen=True)
class Dense:
    """G_b = values[b]. `disposable` values may be overwritten."""

    values: Tensor  # [B, *parameter shape]
    disposable: bool = False

    def __getitem__(self, records: slice) -> "Dense":
        return Dense(self.values[records], self.disposable)


Gradient = Outer | Rows | Dense


@dataclass(frozen=True)
class Measured:
    """A parameter's per-record gradients, with their norms known.

    `add_to(total, factors)` adds Σ_b factors[b] G_b to the fp32 `total`. A record whose factor is zero adds
    exactly zero, even if its gradient is not finite. `squared_norms` is never below that of what gets added.
    """

    squared_norms: Tensor  # [B], fp32
    add_to: Callable[[Tensor, Tensor], None]


def squared_norms(values: Tensor) -> Tensor:
    """Each record's sum of squares, in fp32.

    Summed row by row: over tens of millions of elements, a single `vector_norm` on the CPU comes out 0.2% low.
    """
    rows = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
    return torch.linalg.vector_norm(rows, dim=2, dtype=torch.float32).square_().sum(1)


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """factors[b] × values[b] in fp32, where 0 × NaN is 0."""
    return (values * factors.view(-1, 1, 1)).nan_to_num_(0.0, 0.0, 0.0)
