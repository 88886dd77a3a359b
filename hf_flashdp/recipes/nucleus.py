"""Choosing tokens. On a CPU, transformers' sort for `top_p` and its draw rival the model in time."""

import numpy as np
import torch
from transformers import (
    LogitsProcessor,
    LogitsProcessorList,
    MinPLogitsWarper,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
)


class Nucleus(LogitsProcessor):
    """Keeps the likeliest tokens that together have `top_p`, and any that tie with the last of them."""

    def __init__(self, top_p: float) -> None:
        self.top_p = top_p

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        # The values alone, which NumPy sorts with SIMD.
        ascending = torch.from_numpy(np.sort(scores.numpy())) if scores.is_cpu else scores.sort().values
        dropped = (ascending.softmax(-1).cumsum(-1)[:, :-1] <= 1 - self.top_p).sum(-1, keepdim=True)
        return scores.masked_fill(scores < ascending.gather(-1, dropped), -torch.inf)


def filters(temperature: float, top_k: int, top_p: float, min_p: float) -> LogitsProcessorList:
    """In the order of `generate`."""
    steps = [TemperatureLogitsWarper(float(temperature))]
    steps += [TopKLogitsWarper(top_k)] if top_k else []
    steps += [Nucleus(top_p)] if top_p < 1 else []
    steps += [MinPLogitsWarper(min_p)] if min_p else []
    return LogitsProcessorList(steps)


def drawn(scores: torch.Tensor) -> torch.Tensor:
    """A token for each row, from one random number. `torch.multinomial` takes one for each token of the vocabulary."""
    ends = scores.softmax(-1).cumsum(-1)
    points = (1 - torch.rand_like(ends[:, -1:])) * ends[:, -1:]  # above zero, so a token with no share is never hit
    return torch.searchsorted(ends, points)[:, 0]
