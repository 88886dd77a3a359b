"""Keeping one awkward parameter from slowing a whole model down.

ViT adds its position table outside any module of its own, and T5 looks up one relative bias for all rows. The
smallest module around such a parameter whose inputs do have a row per record gets the generic rule as a whole.
"""

from collections.abc import Mapping, Set

from torch import nn

from ..clipping.rules import rule_for
from ..clipping.rules.generic import generic
from .listed import Reason

_MOST_ELEMENTS = 2**25  # of the trainable parameters in one such module: each row gets a dense gradient for them


def widened(model: nn.Module, roots: Set[nn.Module], failed: nn.Module | None, parameter: str | None) -> Set[nn.Module]:
    """The modules that get the generic rule as a whole, after `failed`'s rule raised or `parameter` skipped clipping.

    `roots` are those so far. They come back unchanged if the module to add is too large, or holds more than half of the
    model's modules.
    """
    paths = {module: name for name, module in model.named_modules()}
    if parameter is not None:
        failed = model.get_submodule(parameter.rpartition(".")[0])
        failed = next((root for root in roots if failed in set(root.modules())), failed)
    assert failed is not None
    root = failed
    if failed in roots or (parameter is not None and not failed._modules):
        while paths[root] and (root is failed or type(root).forward is nn.Module.forward):  # a container is not called
            root = model.get_submodule(paths[root].rpartition(".")[0])
    if _trainable_elements(root) > _MOST_ELEMENTS or 2 * len(list(root.modules())) > len(paths):
        return roots
    # Its twins in the other layers will fail alike.
    twins = {module for module in paths if type(module) is type(root) and _role(module, paths) == _role(root, paths)}
    found = roots | twins
    return found - {module for outer in found for module in outer.modules() if module is not outer}


def too_large(model: nn.Module) -> Reason | None:
    """A reason against batches, if a layer with no rule of its own is too large for a dense gradient for each row.

    A block of fused experts is the usual case.
    """
    for name, module in model.named_modules():
        if _trainable_elements(module) > _MOST_ELEMENTS and not module._modules and rule_for(module) is generic:
            return Reason(f"a batch would need the whole gradient of '{name}' for each record", "LoRA would be faster")
    return None


def _trainable_elements(module: nn.Module) -> int:
    return sum(value.numel() for value in module.parameters() if value.requires_grad)


def _role(module: nn.Module, paths: Mapping[nn.Module, str]) -> tuple[str, list[str]]:
    """What a module shares with its twins in other layers: its name without a number, and its trainable parameters."""
    trainable = [name for name, value in module.named_parameters() if value.requires_grad]
    return paths[module].rpartition(".")[2].rstrip("0123456789"), trainable
