"""Each group's bound C_l, and how a gradient is brought within it."""

import torch
from torch import Tensor

# "abadi" scales by min(1, C_l / norm), and "automatic" by C_l / (norm + γ), with the γ of Bu et al. 2023.
_STABILITY = {"abadi": 0.0, "automatic": 0.01}


class Bounds:
    """Bounds in proportion to `scales`, with Σ C_l² = C². The scales start equal."""

    def __init__(self, groups: int, max_norm: float, function: str, device: torch.device) -> None:
        self.max_norm = max_norm
        self.stability = _STABILITY[function]
        self.rescale(torch.ones(groups, dtype=torch.float32, device=device))

    def rescale(self, scales: Tensor) -> None:
        self.scales = scales
        self.values = (scales * (self.max_norm / scales.norm())).float()
