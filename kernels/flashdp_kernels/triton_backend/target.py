"""What depends on where the kernels run."""

import torch
import triton

INTERPRETED = bool(triton.knobs.runtime.interpret)
# Left to itself, NVIDIA's assembler spills a few values to reach a round number of registers. AMD's has no such option.
REGISTER_LIMIT = {} if torch.version.hip else {"maxnreg": 255}
