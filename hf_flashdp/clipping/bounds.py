"""Each group's bound C_l, and the factor that brings a gradient within it."""

from collections.abc import Callable

import torch
from torch import Tensor

# Each maps (norms, bound) to factors with factor × norm ≤ bound.
CLIPPING_FUNCTIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "abadi": lambda norms, bound: (bound / norms).clamp(max=1),
    "automatic": lambda norms, bound: bound / (norms + 0.01),  # Bu et al. 2023, with their γ
}


class Bounds:
    """Bounds in proportion to `scales`, with Σ C_l² = C². The scales start equal."""

    def __init__(self, groups: int, max_norm: float, function: str, device: torch.device) -> None:
        self.max_norm = max_norm
        self._function = CLIPPING_FUNCTIONS[function]
        self.rescale(torch.ones(groups, device=device))

    def rescale(self, scales: Tensor) -> None:
        self.scales = scales
        self.values = scales * (self.max_norm / scales.norm())

    def factors(self, group: int, norms: Tensor) -> Tensor:
        """Zero where the norm is not finite."""
        return self._function(norms, self.values[group]).nan_to_num_(0.0)
