"""Which parameters are clipped together, and to what bound."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

# "abadi" scales by min(1, C_l / norm), and "automatic" by C_l / (norm + γ), with the γ of Bu et al. 2023.
_STABILITY = {"abadi": 0.0, "automatic": 0.01}


@dataclass(frozen=True)
class ClipGroup:
    """Each record's gradient for these parameters, taken together, is scaled to a norm of at most `max_norm`."""

    parameter_names: tuple[str, ...]
    max_norm: float


class Bounds:
    """Each group's bound C_l, in proportion to `scales`, with Σ C_l² = C². The scales start equal."""

    def __init__(self, groups: int, max_norm: float, function: str, device: torch.device) -> None:
        self.max_norm = max_norm
        self.stability = _STABILITY[function]  # γ, or 0 for ordinary clipping
        self.rescale(torch.ones(groups, dtype=torch.float32, device=device))

    def rescale(self, scales: Tensor) -> None:
        """Share C out anew, in proportion to `scales`. `values` holds the resulting C_l."""
        self.scales = scales
        self.values = (scales * (self.max_norm / scales.norm())).float()


def trainable_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


def owners(model: nn.Module) -> dict[nn.Module, dict[str, str]]:
    """For each module with trainable parameters of its own: attribute → name in `model.named_parameters()`."""
    names = {parameter: name for name, parameter in trainable_parameters(model).items()}
    owned = {
        module: {attribute: names[value] for attribute, value in module._parameters.items() if value in names}
        for module in model.modules()
    }
    return {module: attributes for module, attributes in owned.items() if attributes}


def partition(model: nn.Module, clipping: str) -> list[tuple[str, ...]]:
    """The clip groups, as parameter names. Every trainable parameter is in exactly one.

    "flat" clipping has one group. Otherwise each module has its own, and modules that share a parameter share a group.
    """
    names = list(trainable_parameters(model))
    if not names:
        raise ValueError("The model has no trainable parameter. Set requires_grad=True on those to train.")
    if clipping == "flat":
        return [tuple(names)]
    group_of = {name: frozenset([name]) for name in names}
    for attributes in owners(model).values():
        merged = frozenset().union(*(group_of[name] for name in attributes.values()))
        group_of.update(dict.fromkeys(merged, merged))
    groups: dict[frozenset[str], list[str]] = {}
    for name in names:
        groups.setdefault(group_of[name], []).append(name)
    return [tuple(group) for group in groups.values()]
