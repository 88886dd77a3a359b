"""Large fp32 matrix products by oneDNN, on the CPUs where PyTorch's own are slow.

PyTorch gives fp32 products to MKL, which reaches half of oneDNN's speed on AMD's CPUs with AVX-512. The choice is by
the CPU's name and not by timing, so that a run with `insecure_seed` repeats exactly.
"""

import functools
import math

import torch
from torch import Tensor

from . import processor

# oneDNN compiles a kernel for each new shape, and repacks an operand on each call. Smaller products do not repay that.
_LEAST_SIDE, _LEAST_WORK = 64, 2**26
_BLOCK = 4096  # it cannot write in place, so a longer side is cut, and temporaries stay small


def serves(left: Tensor, right: Tensor) -> bool:
    """Whether to multiply the CPU matrices [..., M, K] and [..., K, N] here."""
    m, k, n = *left.shape[-2:], right.shape[-1]
    return (
        left.dtype == right.dtype == torch.float32
        and min(m, k, n) >= _LEAST_SIDE
        and m * k * n >= _LEAST_WORK
        and bool(torch.backends.mkldnn.enabled)
        and torch.backends.mkldnn.matmul.fp32_precision in ("none", "ieee")  # type: ignore[attr-defined]
        and is_faster_here()
    )


@functools.cache
def is_faster_here() -> bool:
    cpu = processor.capabilities()
    is_built = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    return is_built and "AMD" in str(cpu.get("cpu_name")) and bool(cpu.get("avx512_f"))


def product(left: Tensor, right: Tensor, out: Tensor | None = None, add: bool = False) -> Tensor:
    """left @ right, written to `out` or added to it. Autograd does not follow this."""
    (m, k), n = left.shape, right.shape[1]
    if max(m, k, n) <= _BLOCK:
        right = right if right.is_contiguous() or right.T.is_contiguous() else _dense(right)
        result: Tensor = torch.ops.mkldnn._linear_pointwise(left.detach(), right.detach().T, None, "none", [], "")
        return result if out is None else out.add_(result) if add else out.copy_(result)
    out = left.new_empty((m, n)) if out is None else out
    longest = max(m, k, n)
    size = math.ceil(longest / math.ceil(longest / _BLOCK) / 16) * 16
    for start in range(0, longest, size):
        part = slice(start, start + size)
        if longest == m:
            product(left[part], right, out[part], add)
        elif longest == n:
            product(left, right[:, part], out[:, part], add)
        else:
            product(left[:, part], right[part], out, add or start > 0)
    return out


def _dense(matrix: Tensor) -> Tensor:
    """oneDNN falls back to a plain loop for a matrix with gaps. This closes them without transposing."""
    return matrix.contiguous() if matrix.stride(1) == 1 else matrix.T.contiguous().T
