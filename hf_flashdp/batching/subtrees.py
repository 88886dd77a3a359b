"""Keeping one awkward parameter from slowing a whole model down.

ViT adds its position table outside any module of its own, and T5 looks up one relative bias for all rows. The
smallest module around such a parameter whose inputs do have a row per record gets the generic rule as a whole.
"""

from collections.abc import Mapping

from torch import nn

from ..clipping.rules import Rule, rule_for
from ..clipping.rules.generic import generic, row_by_row
from .listed import Reason

_MOST_ELEMENTS = 2**25  # of the trainable parameters in one such module: each row gets a dense gradient for them


def widened(
    model: nn.Module, rules: Mapping[nn.Module, Rule], failed: nn.Module | None, parameter: str | None
) -> dict[nn.Module, Rule] | None:
    """`rules`, changed after the rule of `failed` raised, or `parameter` skipped clipping. None if nothing is left."""
    paths = {module: name for name, module in model.named_modules()}
    if parameter is not None:
        failed = model.get_submodule(parameter.rpartition(".")[0])
        failed = next((root for root in rules if failed in set(root.modules())), failed)
    if failed is None:
        return None
    rule: Rule = generic
    if parameter is None and rules.get(failed) is generic:
        root, rule = failed, row_by_row
    elif failed in rules or (parameter is not None and not failed._modules):
        root = failed
        while paths[root] and (root is failed or type(root).forward is nn.Module.forward):  # a container is not called
            root = model.get_submodule(paths[root].rpartition(".")[0])
    else:
        root = failed
    if _trainable(root) > _MOST_ELEMENTS or 2 * len(list(root.modules())) > len(paths):
        return None
    # Its twins in the other layers will fail alike.
    twins = [module for module in paths if type(module) is type(root) and _parts(module, paths) == _parts(root, paths)]
    inside = {module for twin in twins for module in twin.modules()}
    outer = {module: held for module, held in rules.items() if module not in inside}
    covered = {module for other in outer for module in other.modules()}
    return outer | {twin: rule for twin in twins if twin not in covered}


def looped(rules: Mapping[nn.Module, Rule]) -> dict[nn.Module, Rule]:
    """`torch.vmap` gets a few operations wrong without raising, such as an embedding's `padding_idx`."""
    return dict.fromkeys(rules, row_by_row)


def too_large(model: nn.Module) -> Reason | None:
    """A layer with no rule of its own, such as a block of fused experts, may not fit in memory once for each row."""
    for name, module in model.named_modules():
        if _trainable(module) > _MOST_ELEMENTS and not module._modules and rule_for(module) is generic:
            return Reason(f"a batch would need the whole gradient of '{name}' for each record", "LoRA would be faster")
    return None


def _trainable(module: nn.Module) -> int:
    return sum(value.numel() for value in module.parameters() if value.requires_grad)


def _parts(module: nn.Module, paths: Mapping[nn.Module, str]) -> tuple[str, list[str]]:
    trainable = [name for name, value in module.named_parameters() if value.requires_grad]
    return paths[module].rpartition(".")[2].rstrip("0123456789"), trainable
