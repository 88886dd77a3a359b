"""Rules of thumb for spending a budget well, from public quantities alone. docs/tuning.md has their grounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ..core.plan import Sampling
from ..notices import counted

ENOUGH_STEPS = 128
_WORTH_DOUBLING = 0.95  # a batch that leaves more of the noise than this is not worth the steps that it costs
_MOST_NOISE = 2.0  # over the run, beside the strongest possible signal. Published good runs have under 0.5
_LEAST_REACH, _LOW_RATE = 20.0, 2e-4


def run_noise(sigma: float, batch_size: int, steps: int) -> float:
    """The standard deviation of the noise in a run's mean gradient, in each coordinate, in units of C."""
    return sigma / (batch_size * math.sqrt(steps))


def largest_useful_batch(population: int, epochs: float) -> int:
    """The largest power of two that leaves enough steps."""
    most = min(population, population * epochs / ENOUGH_STEPS)
    return 2 ** int(math.log2(max(1, most)))


def suggested_batch(noises: Mapping[int, float], population: int, epochs: float) -> int:
    """Among the batch sizes in `noises`: larger ones have less noise, and fewer steps to learn in."""
    enough = [size for size in noises if population * epochs / size >= ENOUGH_STEPS] or [min(noises)]
    least = min(noises[size] for size in enough)
    return min(size for size in enough if _WORTH_DOUBLING * noises[size] <= least)


@dataclass(frozen=True)
class Prospects:
    """The public quantities of a run from which it can be told whether it will learn."""

    sampling: Sampling
    sigma: float
    steps: int
    trainable: int
    adam_rate: float | None  # the peak learning rate, if the optimizer is one that normalises its steps
    has_adapter: bool = False
    has_max_steps: bool = False
    has_fixed_sigma: bool = False

    def notice(self) -> str | None:
        """Why the run may learn little, and what to try. None if nothing is plainly wrong."""
        if not (self.sigma and self.steps):
            return None
        batch, causes, remedies, cost = self.sampling.batch_size, [], [], ""
        is_noisy = run_noise(self.sigma, batch, self.steps) * math.sqrt(self.trainable) > _MOST_NOISE
        if is_noisy or self._useful_batch >= 16 * batch:
            causes.append(f"much of the noise is left by {counted(self.steps, 'step')} at a batch of {batch:,}")
            remedies += self._larger_draws()
            if remedies and self.has_fixed_sigma:
                cost = " Give target_epsilon and no noise_multiplier with them: at this σ they would cost far more ε."
            if is_noisy:
                in_place = f"LoRA in place of all {self.trainable:,} parameters"
                remedies.append("a smaller adapter, or more data" if self.has_adapter else in_place)
        if self.adam_rate is not None and self.adam_rate < _LOW_RATE and self._reach(self.adam_rate) < _LEAST_REACH:
            causes.append(f"a learning rate of {self.adam_rate:g} is low for private training")
            remedies.append("learning_rate=2e-3" if self.has_adapter else "learning_rate=5e-4 (2e-3 with LoRA)")
        if not remedies:
            return None
        return f"these settings may learn little: {', and '.join(causes)}. Try {', '.join(remedies)}.{cost}"

    @property
    def _epochs(self) -> float:
        return self.steps * self.sampling.rate

    @property
    def _useful_batch(self) -> int:
        return min(largest_useful_batch(self.sampling.population, self._epochs), 1024)

    def _larger_draws(self) -> list[str]:
        """A larger batch, and enough steps of it."""
        population, batch, remedies = self.sampling.population, self.sampling.batch_size, []
        size = max(self._useful_batch, batch, min(512, 2 ** int(math.log2(max(1, population / 8)))))
        steps = round(self.steps * batch / size)
        if size > batch:
            remedies.append(f"a batch of {size:,} (through gradient_accumulation_steps)")
        if self.has_max_steps and max(steps, ENOUGH_STEPS) != self.steps:
            remedies.append(f"max_steps={max(steps, ENOUGH_STEPS)}")
        elif steps < ENOUGH_STEPS:
            remedies.append(counted(math.ceil(ENOUGH_STEPS * size / population), "epoch"))
        return remedies

    def _reach(self, rate: float) -> float:
        """How far the data can move the weights, in L2. Adam divides by the noise, and the rate decays to zero."""
        return rate / 2 * self.steps * min(self.sampling.batch_size / self.sigma, math.sqrt(self.trainable))
