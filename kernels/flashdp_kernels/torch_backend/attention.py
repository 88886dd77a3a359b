"""Attention on the CPU, in cache-sized blocks.

PyTorch's fused CPU attention has no dropout, so with it PyTorch keeps several [B, H, T, T] tensors a layer and
draws the masks on one thread. That is half of a GPT-2 step at T = 1024. Without dropout, its blocks of 512 keys
skip little of a causal matrix. Here the masked half is skipped, and the probabilities and masks are computed again
in backward.
"""

import math
from collections.abc import Iterator

import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

from ..layers import Context

_TOKENS = 64
_BLOCK_ELEMENTS = 2**19

Index = tuple[int, slice, slice]  # a record, some heads, some rows


def attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, dropout: float, scale: float) -> Tensor:
    """`scaled_dot_product_attention` on [B, H, T, d], with a boolean `mask` [B, 1, T, T] or else a causal one.

    `key` and `value` may have fewer heads, each serving a group of consecutive query heads.
    """
    # From torch's generator, so that checkpointing repeats the masks.
    secret = torch.randint(256, (32,), dtype=torch.uint8).numpy().tobytes() if dropout else bytes(32)
    with torch.autocast("cpu", enabled=False):
        return _Attention.apply(query, key, value, mask, dropout, scale, secret).transpose(1, 2)


def _blocks(
    query: Tensor, key: Tensor, mask: Tensor | None, dropout: float, scale: float, secret: bytes
) -> Iterator[tuple[Index, Index, Tensor, Tensor | None, Tensor]]:
    """For each block: the indices of its queries and keys, its probabilities, dropout's 0s and 1s, and scratch."""
    records, heads, tokens, _ = key.shape
    group = query.shape[2] // tokens
    cipher = Cipher(algorithms.AES256(secret), modes.CTR(bytes(16))).encryptor()
    capacity = max(_BLOCK_ELEMENTS, _TOKENS * group * tokens)
    zeros, random = memoryview(bytes(2 * capacity if dropout else 0)), bytearray(2 * capacity + 16 if dropout else 2)
    words, threshold = torch.frombuffer(random, dtype=torch.int16), round(dropout * 2**16) - 2**15
    buffers = torch.empty(3, capacity, dtype=torch.float32)
    future = torch.full((_TOKENS, _TOKENS), -math.inf, dtype=torch.float32).triu_(1).repeat_interleave(group, 0)
    for record in range(records):
        for start in range(0, tokens, _TOKENS):
            stop = end = min(start + _TOKENS, tokens)
            if mask is not None:
                allowed = mask[record, 0, start:stop]
                end = 1 + int((allowed.any(0) * torch.arange(tokens)).max())
                hidden = ~allowed[:, :end].repeat_interleave(group, 0)
            rows = (stop - start) * group
            step = -(-heads // -(-heads // (capacity // (rows * end))))  # blocks of even size, within the capacity
            for head in range(0, heads, step):
                queries = (record, slice(head, head + step), slice(start * group, stop * group))
                keys = (record, slice(head, head + step), slice(end))
                shape = (min(step, heads - head), rows, end)
                count = math.prod(shape)
                scores, kept, scratch = (buffer[:count].view(shape) for buffer in buffers)
                scores.baddbmm_(query[queries], key[keys].mT, beta=0, alpha=scale)
                if mask is None:
                    scores[..., start:].add_(future[:rows, : stop - start])
                    torch.softmax(scores, 2, out=scores)
                else:  # a row that may attend to nothing gives zeros
                    torch.softmax(scores.masked_fill_(hidden, -math.inf), 2, out=scores).masked_fill_(hidden, 0)
                if dropout:
                    cipher.update_into(zeros[: 2 * count], random)
                    kept.copy_(words[:count].view(shape)).ge_(threshold)
                yield queries, keys, scores, kept if dropout else None, scratch


def _grouped(values: Tensor, heads: int, factor: float = 1.0) -> Tensor:
    """factor × [B, H, T, d] as [B, heads, T × group, d] in fp32: a group's heads are rows of one product."""
    values = values.float().unflatten(1, (heads, -1)).transpose(2, 3).flatten(2, 3)
    return values.contiguous() if factor == 1 else torch.mul(values, factor, out=values.new_empty(values.shape))


def _by_token(values: Tensor, tokens: int, dtype: torch.dtype) -> Tensor:
    """The inverse of `_grouped`, as [B, T, H, d]."""
    return values.unflatten(2, (tokens, -1)).transpose(1, 2).flatten(2, 3).to(dtype)


class _Attention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        mask: Tensor | None,
        dropout: float,
        scale: float,
        secret: bytes,
    ) -> Tensor:
        _, heads, tokens, _ = key.shape
        q, k, v = _grouped(query, heads), _grouped(key, heads), _grouped(value, heads, 1 / (1 - dropout))
        out = v.new_empty(len(q), q.shape[2], heads, v.shape[3]).transpose(1, 2)
        for queries, keys, probabilities, kept, _ in _blocks(q, k, mask, dropout, scale, secret):
            out[queries] = torch.bmm(probabilities if kept is None else kept.mul_(probabilities), v[keys])
        ctx.save_for_backward(query, key, value, mask)
        ctx.settings = (dropout, scale, secret)
        return _by_token(out, tokens, value.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (query, key, value, mask), (dropout, scale, secret) = ctx.saved_tensors, ctx.settings
        _, heads, tokens, _ = key.shape
        q, k, v = _grouped(query, heads), _grouped(key, heads), _grouped(value, heads)
        d_out = _grouped(gradient.transpose(1, 2), heads, 1 / (1 - dropout))
        d_q, d_k, d_v = torch.empty_like(q), k.new_zeros(k.shape), v.new_zeros(v.shape)
        for queries, keys, probabilities, kept, d_scores in _blocks(q, k, mask, dropout, scale, secret):
            torch.bmm(d_out[queries], v[keys].mT, out=d_scores)
            if kept is not None:
                d_scores *= kept
            d_v[keys].baddbmm_((probabilities if kept is None else kept.mul_(probabilities)).mT, d_out[queries])
            torch.ops.aten._softmax_backward_data(d_scores, probabilities, 2, torch.float32, grad_input=d_scores)
            d_q[queries] = torch.bmm(d_scores, k[keys])
            d_k[keys].baddbmm_(d_scores.mT, q[queries], alpha=scale)
        pairs = zip((d_q.mul_(scale), d_k, d_v), (query, key, value), strict=True)
        return *(_by_token(one, tokens, like.dtype).transpose(1, 2) for one, like in pairs), None, None, None, None
