"""What is clipped, and by what factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .gradients import Gradient


@dataclass(frozen=True)
class Term:
    """One parameter of a group. A record's gradient for it is the sum over `uses`."""

    shape: torch.Size
    uses: Sequence[Gradient]
    total: Tensor | None  # the contiguous fp32 accumulator; with None, only norms are found


@dataclass(frozen=True)
class Clip:
    """How one micro-batch's gradients are scaled. Every tensor is contiguous and in fp32.

    Guarantee: factor × ‖G_b‖ / loss_scale ≤ gain × bound, and the factor is zero where the norm is not finite.
    """

    bounds: Tensor  # [groups]
    stability: float  # 0 for min(1, bound / norm); otherwise the γ of bound / (norm + γ)
    gains: Tensor  # [records]: multiplies each factor
    loss_scale: float  # the gradients are this many times too large
    norms: Tensor  # [groups, records], written
    factors: Tensor  # [records], written: those of the group that was clipped last

    def settle(self, group: int, records: slice, squares: Tensor) -> None:
        """Write the norms and factors of `records`, whose squared norms are the sums of the rows of `squares`."""
        norms = torch.sum(squares, 1, out=self.norms[group, records]).sqrt_()
        if self.loss_scale != 1:
            norms /= self.loss_scale
        bound = self.bounds[group]
        factors = bound / (norms + self.stability) if self.stability else (bound / norms).clamp_(max=1)
        torch.mul(factors.nan_to_num_(0.0), self.gains[records], out=self.factors[records])
