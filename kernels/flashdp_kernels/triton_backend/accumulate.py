"""Scale a chunk of stored gradients and add them to the accumulator, which is read and written once."""

import triton
import triton.language as tl
from torch import Tensor

OPTIONS = {"BLOCK": 2048, "num_warps": 8}


@triton.jit(do_not_specialize=["B"])
def add_scaled_kernel(total, gradients, factors, B, size, BLOCK: tl.constexpr):
    offsets = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = offsets < size
    summed = tl.load(total + offsets, mask=inside, other=0.0)
    for record in range(B):
        factor = tl.load(factors + record)
        pointers = gradients + tl.cast(record, tl.int64) * size + offsets
        summed += tl.where(factor != 0, factor * tl.load(pointers, mask=inside, other=0.0).to(tl.float32), 0.0)
    tl.store(total + offsets, summed, mask=inside)


def add_scaled(total: Tensor, gradients: Tensor, factors: Tensor) -> None:
    size = total.numel()
    add_scaled_kernel[(triton.cdiv(size, OPTIONS["BLOCK"]),)](total, gradients, factors, len(factors), size, **OPTIONS)
