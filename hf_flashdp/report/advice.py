"""Telling from public quantities alone that a run may learn little. docs/tuning.md has the grounds."""

import math
from dataclasses import dataclass

from ..core.plan import Sampling
from ..notices import counted
from . import settings

_MOST_NOISE = 2.0  # over the run, beside the strongest possible signal. Published good runs have under 0.5
_LEAST_REACH = 20.0
_LOW_RATE = 2e-4


def run_noise(sigma: float, batch_size: int, steps: int) -> float:
    """The standard deviation of the noise in a run's mean gradient, in each coordinate, in units of C."""
    return sigma / (batch_size * math.sqrt(steps))


@dataclass(frozen=True)
class Prospects:
    """The public quantities of a run from which it can be told whether it will learn."""

    sampling: Sampling
    sigma: float
    steps: int
    trainable: int
    adam_rate: float | None  # the peak learning rate, if the optimizer is one that normalises its steps
    learner: settings.Learner
    epsilon: float = settings.USUAL_EPSILON
    has_max_steps: bool = False
    has_fixed_sigma: bool = False
    is_own_loop: bool = False  # whose arguments have other names than Trainer's

    def notice(self) -> str | None:
        """Why the run may learn little, and what `settings` would choose. None if nothing is plainly wrong."""
        if not (self.sigma and self.steps):
            return None
        population = self.sampling.population
        batch = self.sampling.batch_size
        steps = self.steps
        causes = []
        remedies = []
        cost = ""
        epochs = steps / self.sampling.steps_per_epoch
        is_noisy = run_noise(self.sigma, batch, steps) * math.sqrt(self.trainable) > _MOST_NOISE
        if is_noisy or min(settings.batch_for(population, epochs), 1024) >= 16 * batch:
            causes.append(f"the noise does not average out over {counted(steps, 'step')} at a batch of {batch:,}")
            longer = max(epochs, settings.epochs_for(population)) if is_noisy else epochs
            size = max(batch, settings.batch_for(population, longer))
            steps = Sampling(population, size).planned_steps(0, longer)
            batch_key = "batch_size" if self.is_own_loop else "gradient_accumulation_steps"
            length = f"steps={steps}" if self.is_own_loop else f"max_steps={steps}"
            if size > batch:
                remedies.append(f"a batch of {size:,} (through {batch_key})")
            if size > batch and self.has_max_steps:
                remedies.append(length)
            elif longer > epochs:
                remedies.append(length if self.has_max_steps else counted(round(longer), "epoch"))
            if remedies and self.has_fixed_sigma:
                cost = " Give target_epsilon and no noise_multiplier with them: at this σ they would cost far more ε."
            if is_noisy:
                less_noise = {
                    "all": f"LoRA in place of all {self.trainable:,} parameters",
                    "adapter": "a smaller adapter, or more data",
                    "head": "more data",
                }
                remedies.append(less_noise[self.learner.trains])
        if self.adam_rate is not None and self.adam_rate < _LOW_RATE and self._reach(self.adam_rate) < _LEAST_REACH:
            rate = settings.rate_for(self.learner, steps, self.epsilon)
            if rate > self.adam_rate:
                causes.append(f"a learning rate of {self.adam_rate:g} is low for private training")
                remedies.append(f"learning_rate={rate:g}")
        if not remedies:
            return None
        notice = f"these settings may learn little: {', and '.join(causes)}. Try {', '.join(remedies)}.{cost}"
        if self.is_own_loop:
            return notice
        return f"{notice} auto_settings, or recommended_settings in Python, chooses what you leave unset."

    def _reach(self, rate: float) -> float:
        """How far the data can move the weights, in L2. Adam divides by the noise, and the rate decays to zero."""
        return rate / 2 * self.steps * min(self.sampling.batch_size / self.sigma, math.sqrt(self.trainable))
