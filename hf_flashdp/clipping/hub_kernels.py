"""Taking the kernels that transformers loads from the Hub out of a model while it trains."""

import contextlib
from collections.abc import Iterator

from torch import nn

from ..notices import say

_KERNEL_STATE = ("forward", "_old_forward", "_kernel_repo", "_use_kernels", "_kernels_mode")


@contextlib.contextmanager
def without_hub_kernels(model: nn.Module) -> Iterator[None]:
    """Turn off the model's Hub kernels for the length of the block.

    They are foreign code, in which records could not share a pass, and our own fusions take their place.
    transformers puts all of them in afresh at each switch between train and eval, over any other patch, so that is
    turned off too. Leaving puts back what was there, and asks nothing of the Hub.
    """
    with contextlib.ExitStack() as undo:
        for owner in model.modules():
            if vars(owner).get("_use_kernels") and _can_load_kernels(owner):
                functions = [one for part in owner.modules() for one in vars(part).get("_kernel_funcs", {}).values()]
                before = {part: _kernel_state(part) for part in (*owner.modules(), *functions)}
                owner.use_kernels = False  # type: ignore[assignment]
                for part, state in before.items():
                    if _kernel_state(part) != state:
                        undo.callback(_set_kernel_state, part, state)
        yield


def _can_load_kernels(owner: nn.Module) -> bool:
    """Load the kernels of both train and eval mode now. If that fails, turn them off for good and return False.

    Failing later, as at an evaluation, would lose a model that ε was spent on.
    """
    modes = {module: module.training for module in owner.modules()}
    try:
        owner.train().eval().train()
    except Exception as error:
        owner.use_kernels = False  # type: ignore[assignment]
        say(f"the model's Hub kernels could not be loaded ({type(error).__name__}), so they are turned off.")
        return False
    finally:
        for module, training in modes.items():
            module.training = training
    return True


def _kernel_state(module: nn.Module) -> dict[str, object]:
    return {name: vars(module)[name] for name in _KERNEL_STATE if name in vars(module)}


def _set_kernel_state(module: nn.Module, state: dict[str, object]) -> None:
    for name in _KERNEL_STATE:
        vars(module).pop(name, None)
    vars(module).update(state)
