"""The private step."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..clipping.batches import MicroBatch
from ..clipping.clipper import Clipper
from ..parallel import world
from ..parallel.layout import Layout
from ..privacy.ledger import Ledger
from ..privacy.randomness import Secret, forked_generators
from .statistics import Statistic


@dataclass
class PrivateStep:
    clipper: Clipper
    layout: Layout
    statistics: Sequence[Statistic]
    ledger: Ledger
    secret: Secret
    noise_multiplier: float  # of the whole step: the gradient and the statistics together
    sampling_rate: float
    expected_batch_size: int
    filler: MicroBatch | None

    def __call__(self, draw: Sequence[MicroBatch]) -> None:
        """Leave a noised mean of clipped gradients in `.grad`.

        Guarantee: adding or removing one unit moves the sum by at most `max_norm` in L2, and every trainable
        coordinate gets N(0, (σ max_norm)²) on exactly one process. Both are divided by the expected batch size
        as they are added, which saves a pass over the parameters.
        """
        plan = self.clipper.plan
        std = self.gradient_noise_multiplier * plan.bounds.max_norm / self.expected_batch_size
        self.layout.begin_step()
        self.clipper.note_state()
        with forked_generators(self._key("dropout"), plan.backend.device):
            self.layout.accumulate(self.clipper, draw, self.filler)
        if std:
            plan.backend.add_noise(self.layout.noised_here(), std, self._key("noise"))
        self.layout.sum_over_replicas()
        for index, statistic in enumerate(self.statistics):
            self._release(statistic, self._key(f"statistic {index}"))
        self.ledger.record_step(self.noise_multiplier, self.sampling_rate)
        self.layout.publish()

    @property
    def gradient_noise_multiplier(self) -> float:
        return self.noise_multiplier / (1 - sum(statistic.share for statistic in self.statistics)) ** 0.5

    def _release(self, statistic: Statistic, key: bytes) -> None:
        if statistic.share and world.rank() == 0:
            std = self.noise_multiplier / statistic.share**0.5 * statistic.sensitivity
            self.clipper.plan.backend.add_noise([statistic.sums], std, key)
        statistic.release(world.add_up(statistic.sums) / self.expected_batch_size)
        statistic.sums.zero_()

    def _key(self, purpose: str) -> bytes:
        """Never the same for two purposes, steps or processes."""
        return self.secret.key(purpose, self.ledger.steps, world.rank())
