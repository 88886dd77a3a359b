"""The four forms in which one use of a parameter states its per-record gradients. Axis 0 is the record."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

_RUN = 4096


class SharedGram:
    """Hands an input's Gram matrices from one layer to the others that have that input, as q, k and v do.

    They are handed on only for the very memory that they were computed from. That is held, so it cannot be reused.
    """

    layers = 1  # that have this input
    _input: Tensor | None = None
    _key: Hashable = None
    _gram: Tensor | None = None

    def find(self, values: Tensor, form: str) -> Tensor | None:
        """What was kept for `values`. Each back end names its own `form`."""
        return self._gram if self._key == _identity(values, form) else None

    def keep(self, values: Tensor, form: str, gram: Tensor) -> None:
        self._input = values
        self._key = _identity(values, form)
        self._gram = gram


def _identity(values: Tensor, form: str) -> Hashable:
    return form, values.data_ptr(), values.shape, values.stride(), values.dtype, values._version


@dataclass(frozen=True)
class Outer:
    """G_b = left_bᵀ right_b, as in a linear layer."""

    left: Tensor  # [B, T, M]
    right: Tensor  # [B, T, N]
    shared: SharedGram | None = None  # if `right` is an input of other layers too

    def __getitem__(self, records: slice) -> "Outer":
        return Outer(self.left[records], self.right[records], self.shared)


@dataclass(frozen=True)
class Rows:
    """G_b[ids[b, t]] += values[b, t], as in an embedding."""

    ids: Tensor  # [B, T]
    values: Tensor  # [B, T, N]

    def __getitem__(self, records: slice) -> "Rows":
        return Rows(self.ids[records], self.values[records])

    def add_to(self, total: Tensor, factors: Tensor) -> None:
        """See `Measured`."""
        total.index_add_(0, self.ids.flatten(), scaled(self.values, factors).flatten(0, 1))


@dataclass(frozen=True)
class Dense:
    """G_b = values[b]. `disposable` values may be kept or overwritten; others are copied for either."""

    values: Tensor  # [B, *parameter shape]
    disposable: bool = False

    def __getitem__(self, records: slice) -> "Dense":
        return Dense(self.values[records], self.disposable)


@dataclass(frozen=True)
class Summed:
    """G_b = Σ_t values[b, t], as for a bias."""

    values: Tensor  # [B, T, the parameter's size]

    def __getitem__(self, records: slice) -> "Summed":
        return Summed(self.values[records])


Gradient = Outer | Rows | Dense | Summed


@dataclass(frozen=True)
class Measured:
    """A parameter's per-record gradients, with their norms known.

    `add_to(total, factors)` adds Σ_b factors[b] G_b to the fp32 `total`. A record whose factor is zero adds
    exactly zero, even if its gradient is not finite. `squared_norms` is never below that of what gets added.
    """

    squares: Tensor  # [B, any number], fp32: the parts of each squared norm
    add_to: Callable[[Tensor, Tensor], None]

    @property
    def squared_norms(self) -> Tensor:
        return self.squares.sum(1)


def partial_squares(values: Tensor) -> Tensor:
    """[B, any number] in fp32, where row b adds up to record b's sum of squares.

    Summed in runs: over tens of millions of elements, a single `vector_norm` on the CPU comes out 0.2% low.
    """
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    run = math.gcd(flat.shape[1], _RUN)
    if flat.shape[1] <= _RUN:
        runs = flat[:, None]
    elif run >= 64:
        runs = flat.unflatten(1, (-1, run))
    else:
        whole = flat.shape[1] // _RUN * _RUN
        return torch.cat([partial_squares(flat[:, :whole]), partial_squares(flat[:, whole:])], dim=1)
    return torch.linalg.vector_norm(runs, dim=2, dtype=torch.float32).square_()


def squared_norms(values: Tensor) -> Tensor:
    """Each record's sum of squares, in fp32."""
    return partial_squares(values).sum(1)


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """factors[b] × values[b] in fp32, where 0 × NaN is 0."""
    return (values * factors.view(-1, *[1] * (values.ndim - 1))).nan_to_num_(0.0, 0.0, 0.0)
