"""The only way from a table's cells to its synthetic columns: counts with Gaussian noise, under one charge.

Each unit votes with one of its rows, so it moves one count of a histogram by one. A stage releases m histograms, and
so has the sensitivity √m. With the share r of the charge, its noise is σ √(m / r). The shares add up to one and are
fixed before any row is read, so the stages together cost what one release costs at σ: σ⁻² = Σ σᵢ⁻². What a stage counts
may depend on the results of earlier ones.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.ledger import Charge
from ..core.noise import add_noise
from ..core.randomness import Secret
from ..recipes.common_values import common_values, threshold

Counts = NDArray[np.float64]
THRESHOLDED = {"values", "forms", "magnitudes"}  # the stages that share the charge's `threshold_delta`


class Releases:
    """Spends a charge that is already on the ledger. Each stage can be used once."""

    def __init__(self, charge: Charge, shares: Mapping[str, float], secret: Secret) -> None:
        self._charge = charge
        self._secret = secret
        self.shares = shares
        self._delta = charge.threshold_delta / max(1, len(THRESHOLDED & shares.keys()))
        self._used: set[str] = set()

    def noised(self, stage: str, histograms: Sequence[NDArray]) -> list[Counts]:
        """A unit must move each histogram by at most one, in L2, and must have no bearing on their shapes."""
        counts = [torch.tensor(each, dtype=torch.float64) for each in histograms]
        if counts:
            add_noise(counts, self._start(stage, len(counts)), self._secret.key("table", stage))
        return [each.round().numpy() for each in counts]

    def common(self, stage: str, votes: Mapping[str, Iterable[str]]) -> dict[str, dict[str, int]]:
        """For each column of `votes`, the values that pass the threshold, with their noised counts."""
        if not votes:
            return {}
        assert stage in THRESHOLDED
        std = self._start(stage, len(votes))
        return {
            name: common_values(each, std, self._delta / len(votes), self._secret.key("table", stage, index))
            for index, (name, each) in enumerate(votes.items())
        }

    def std_for(self, stage: str, histograms: int) -> float:
        """Of the noise on each count, if the stage releases so many histograms."""
        return self._charge.noise_multiplier * (histograms / self.shares[stage]) ** 0.5

    def threshold_for(self, stage: str, histograms: int) -> float:
        return threshold(self.std_for(stage, histograms), self._delta / histograms)

    def _start(self, stage: str, histograms: int) -> float:
        assert stage not in self._used, "a stage's share is spent once"
        self._used.add(stage)
        return self.std_for(stage, histograms)
