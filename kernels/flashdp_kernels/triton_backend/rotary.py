"""Rotary position embedding of queries and keys together, one program a token."""

import triton
import triton.language as tl
from torch import Tensor

from .target import REGISTER_LIMIT


@triton.jit
def _rotate(x, out, steps, heads, record, token, waves, half, HEADS: tl.constexpr, HALF: tl.constexpr):
    """`steps` holds the record, head and token strides of x, then of `out`."""
    cos_low, cos_high, onto_low, onto_high = waves
    columns = tl.arange(0, HALF)[None, :]
    for first in range(0, heads, HEADS):
        head = (first + tl.arange(0, HEADS)[:, None]).to(tl.int64)
        inside = (head < heads) & (columns < half)
        source = x + (record * steps[0] + head * steps[1] + token * steps[2] + columns)
        target = out + (record * steps[3] + head * steps[4] + token * steps[5] + columns)
        low = tl.load(source, mask=inside, other=0.0).to(tl.float32)
        high = tl.load(source + half, mask=inside, other=0.0).to(tl.float32)
        tl.store(target, (low * cos_low + high * onto_low).to(out.dtype.element_ty), mask=inside)
        tl.store(target + half, (high * cos_high + low * onto_high).to(out.dtype.element_ty), mask=inside)


@triton.jit(do_not_specialize=["T", "wave_rows"])
def rotary_kernel(
    q, k, q_out, k_out, cos, sin, q_steps, k_steps, q_heads, k_heads, T, wave_rows, half,
    BACK: tl.constexpr, HEADS: tl.constexpr, HALF: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    columns = tl.arange(0, HALF)[None, :]
    offsets, inside = program % wave_rows * 2 * half + columns, columns < half
    cos_low = tl.load(cos + offsets, mask=inside, other=0.0).to(tl.float32)
    cos_high = tl.load(cos + offsets + half, mask=inside, other=0.0).to(tl.float32)
    sin_low = tl.load(sin + offsets, mask=inside, other=0.0).to(tl.float32)
    sin_high = tl.load(sin + offsets + half, mask=inside, other=0.0).to(tl.float32)
    waves = (cos_low, cos_high, sin_high if BACK else -sin_low, -sin_low if BACK else sin_high)
    _rotate(q, q_out, q_steps, q_heads, program // T, program % T, waves, half, HEADS, HALF)
    _rotate(k, k_out, k_steps, k_heads, program // T, program % T, waves, half, HEADS, HALF)


def rotate(q: Tensor, k: Tensor, cos: Tensor, sin: Tensor, out: tuple[Tensor, Tensor], back: bool) -> None:
    """See `Layers.rotate`. The last axis of each of `out` is contiguous."""
    q, k = q if q.stride(3) == 1 else q.contiguous(), k if k.stride(3) == 1 else k.contiguous()
    records, heads, tokens, width = q.shape
    rotary_kernel[(records * tokens,)](
        q, k, *out, cos.contiguous(), sin.contiguous(),
        q.stride()[:3] + out[0].stride()[:3], k.stride()[:3] + out[1].stride()[:3],
        heads, k.shape[1], tokens, cos.shape[0] * tokens, width // 2,
        BACK=back, HEADS=16, HALF=1 << (width // 2 - 1).bit_length(), num_warps=4, **REGISTER_LIMIT,
    )  # fmt: skip
