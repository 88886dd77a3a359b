"""What depends on where the kernels run."""

from typing import Any

import torch
import triton

INTERPRETED = bool(triton.knobs.runtime.interpret)
# Left to itself, NVIDIA's assembler spills a few values to reach a round number of registers. AMD's has no such option.
REGISTER_LIMIT = {} if torch.version.hip else {"maxnreg": 255}


def _mend_interpreter() -> None:
    """Up to Triton 3.6, it calls int() on an array of one element for a loop's bounds, which NumPy now refuses."""
    from triton.runtime import interpreter

    patch_tensor = interpreter._patch_lang_tensor

    def patch(tensor: Any, *scope: Any) -> None:
        patch_tensor(tensor, *scope)
        (scope[0].set_attr if scope else setattr)(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = patch


if INTERPRETED and triton.__version__.startswith(("3.5.", "3.6.")):
    _mend_interpreter()
