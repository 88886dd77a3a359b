"""A distribution over rows that fits the noised marginals. It reads no private data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from .marginals import Marginals, proportions, total_of

_COMPONENTS = 128
_STEPS = 500
_LEARNING_RATE = 0.1


@dataclass(frozen=True)
class Mixture:
    """Equally likely components, in each of which the columns are independent."""

    shares: list[list[list[float]]]  # by column, component and cell

    @classmethod
    def fitted(cls, one_way: Marginals, two_way: Marginals) -> "Mixture":
        """By least squares, with each count weighed by its noise."""
        starts = [proportions(counts) for counts in one_way.counts.values()]
        if not two_way.counts:
            return cls([[start.tolist()] for start in starts])
        width = max(map(len, starts))

        def stacked(arrays: Collection[NDArray[np.float64]]) -> torch.Tensor:
            padded = [np.pad(each, [(0, width - size) for size in each.shape]) for each in arrays]
            return torch.tensor(np.stack(padded), dtype=torch.float32)

        total = total_of(one_way)
        singles = stacked(one_way.counts.values())
        pairs = stacked(two_way.counts.values())
        first, second = torch.tensor(list(two_way.counts)).T
        weight = (two_way.std / one_way.std) ** 2 if one_way.std else 1.0
        # Each component starts near the one-way counts. The padding has the logit -inf, and so no share.
        jitter = torch.randn(len(starts), _COMPONENTS, width, generator=torch.Generator().manual_seed(0))
        offsets = jitter.requires_grad_()
        logits = stacked([proportions(counts.clip(min=one_way.std / 4)) for counts in one_way.counts.values()]).log()
        optimizer = torch.optim.Adam([offsets], _LEARNING_RATE)
        with torch.enable_grad():
            for _ in range(_STEPS):
                shares = (logits[:, None] + offsets).softmax(-1)
                joint = shares[first].mT @ shares[second] / _COMPONENTS
                loss = functional.mse_loss(total * joint, pairs, reduction="sum")
                loss += weight * functional.mse_loss(total * shares.mean(1), singles, reduction="sum")
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
        rounded = shares.detach().double().numpy().round(6)
        return cls([each[:, : len(start)].tolist() for each, start in zip(rounded, starts, strict=True)])

    def draw(self, rows: int, given: Mapping[int, Collection[int]], seed: int) -> NDArray[np.int64]:
        """Cells, by column and row. A column in `given` has only those cells, and the others follow from that.

        A column's last cell stands for values that may not be shown. Its rows get the component's other cells.
        """
        generator = np.random.default_rng(seed)
        shares = [np.array(each)[:, :-1] + 1e-12 for each in self.shares]
        weights = np.ones(len(shares[0]) if shares else 1)
        for column, cells in given.items():
            shares[column] *= np.isin(range(shares[column].shape[1]), list(cells))
            weights *= shares[column].sum(1)
            weights /= weights.sum()
        components = _stratified(weights, rows, generator)
        drawn = np.zeros((len(shares), rows), np.int64)
        for component in np.unique(components):
            members = np.flatnonzero(components == component)
            for column, each in enumerate(shares):
                drawn[column, members] = _stratified(each[component], len(members), generator)
        return drawn


def _stratified(weights: NDArray[np.float64], count: int, generator: np.random.Generator) -> NDArray[np.int64]:
    """Indices in random order, each as often as its weight says, to within one."""
    points = (generator.permutation(count) + generator.random()) / count
    ends = weights.cumsum()
    return np.searchsorted(ends / ends[-1], points, side="right")
