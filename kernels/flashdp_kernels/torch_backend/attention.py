"""Attention with dropout on the CPU, in cache-sized blocks.

PyTorch's fused CPU attention has no dropout, so with it PyTorch keeps several [B, H, T, T] tensors a layer and
draws the masks on one thread. That is half of a GPT-2 step at T = 1024. Here the probabilities and masks are
computed again in backward, and the masked half of a causal matrix is skipped.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

_ROWS = 128
_BLOCK_ELEMENTS = 2**19


def attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, dropout: float, scale: float) -> Tensor:
    """`scaled_dot_product_attention` on [B, H, T, d], with a boolean `mask` [B, 1, T, T] or else a causal one."""
    secret = torch.randint(256, (32,), dtype=torch.uint8).numpy().tobytes()  # so checkpointing repeats the masks
    with torch.autocast("cpu", enabled=False):
        return _Attention.apply(query, key, value, mask, dropout, scale, secret)


def _blocks(
    query: Tensor, key: Tensor, mask: Tensor | None, dropout: float, secret: bytes
) -> Iterator[tuple[Any, Any, Tensor, Tensor]]:
    """For each block: the index of its queries, that of its keys, its probabilities, and dropout's 0s and 1s."""
    records, heads, tokens, _ = query.shape
    cipher = Cipher(algorithms.AES256(secret), modes.CTR(bytes(16))).encryptor()
    capacity = max(_BLOCK_ELEMENTS, _ROWS * tokens)
    zeros, random = memoryview(bytes(2 * capacity)), bytearray(2 * capacity + 16)
    words, threshold = torch.frombuffer(random, dtype=torch.int16), round(dropout * 2**16) - 2**15
    buffers = torch.empty(3, capacity, dtype=torch.float32)
    future = torch.full((_ROWS, _ROWS), -math.inf, dtype=torch.float32).triu_(1)
    for record in range(records):
        for start in range(0, tokens, _ROWS):
            stop = end = min(start + _ROWS, tokens)
            if mask is not None:
                allowed = mask[record, 0, start:stop]
                end = 1 + int((allowed.any(0) * torch.arange(tokens)).max())
                hidden = ~allowed[:, :end]
            step = capacity // ((stop - start) * end)
            for head in range(0, heads, step):
                queries = (record, slice(head, head + step), slice(start, stop))
                keys = (record, slice(head, head + step), slice(end))
                shape = (min(step, heads - head), stop - start, end)
                count = math.prod(shape)
                scores, probabilities, kept = (buffer[:count].view(shape) for buffer in buffers)
                torch.bmm(query[queries], key[keys].mT, out=scores)
                if mask is None:
                    scores[..., start:] += future[: stop - start, : stop - start]
                    torch.softmax(scores, 2, out=probabilities)
                else:  # a row that may attend to nothing gives zeros
                    torch.softmax(scores.masked_fill_(hidden, -math.inf), 2, out=probabilities).masked_fill_(hidden, 0)
                cipher.update_into(zeros[: 2 * count], random)
                yield queries, keys, probabilities, kept.copy_(words[:count].view(shape)).ge_(threshold)


def _widened(value: Tensor) -> Tensor:
    return value.to(torch.float32, memory_format=torch.contiguous_format).contiguous()


class _Attention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, dropout: float, scale: float, secret: bytes
    ) -> Tensor:
        v = _widened(value) / (1 - dropout)
        out = v.new_empty((*query.shape[:3], v.shape[3]))
        for queries, keys, probabilities, kept in _blocks(
            _widened(query) * scale, _widened(key), mask, dropout, secret
        ):
            out[queries] = kept.mul_(probabilities) @ v[keys]
        ctx.save_for_backward(query, key, value, mask)
        ctx.settings = (dropout, scale, secret)
        return out.to(value.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (query, key, value, mask), (dropout, scale, secret) = ctx.saved_tensors, ctx.settings
        q, k, v, d_out = _widened(query) * scale, _widened(key), _widened(value), _widened(gradient) / (1 - dropout)
        d_q, d_k, d_v = (torch.zeros_like(operand) for operand in (q, k, v))
        for queries, keys, probabilities, kept in _blocks(q, k, mask, dropout, secret):
            kept *= probabilities
            d_v[keys] += kept.mT @ d_out[queries]
            d_scores = kept.mul_(d_out[queries] @ v[keys].mT)
            d_scores.addcmul_(probabilities, d_scores.sum(2, keepdim=True), value=-1)
            d_q[queries] = d_scores @ k[keys]
            d_k[keys] += d_scores.mT @ q[queries]
        return d_q.mul_(scale), d_k, d_v, None, None, None, None
