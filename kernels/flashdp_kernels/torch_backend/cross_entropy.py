"""Cross-entropy and its gradient, in place, a few rows at a time so that every pass after the first hits cache."""

import torch
from torch import Tensor

from ..workspace import Workspace


def in_place(logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float, workspace: Workspace) -> Tensor:
    """See `Backend.cross_entropy`."""
    rows, vocabulary = logits.shape
    step = max(2, (2**19 if logits.device.type == "cpu" else 2**25) // vocabulary)
    losses = weights.new_empty(rows)
    for start in range(0, rows, step):
        chunk = slice(start, start + step)
        block, label, weight = logits[chunk], labels[chunk, None], weights[chunk, None] * scale
        values = block
        if block.dtype != torch.float32:
            values = workspace.take("softmax", block.shape, torch.float32).copy_(block)
        if cap:
            slope = 1 - values.mul_(scale / cap).tanh_().square()
            values *= cap
        elif scale != 1:
            values *= scale
        values -= values.amax(1, keepdim=True)
        chosen = values.gather(1, label)
        partition = values.exp_().sum(1, keepdim=True)
        losses[chunk] = (partition.log() - chosen)[:, 0]
        values.mul_(weight / partition).scatter_add_(1, label, -weight)
        if cap:
            values *= slope
        if values is not block:
            block.copy_(values)
    return losses
