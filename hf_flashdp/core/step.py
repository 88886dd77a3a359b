"""The private step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from . import noise
from .accumulators import Accumulators
from .clipper import Clipper, Measurements
from .draws import Draws
from .ledger import Ledger
from .plan import SPEND_THE_REST, Plan
from .randomness import Secret, forked_generators
from .statistics import Statistic

_NAME_THE_TEACHER = (
    "The total has grown since the run was planned, as when the loss calls a privately trained teacher. If that model "
    "is still being trained, leave room for its steps, with a lower target_epsilon or a higher noise_multiplier. If it "
    f"is finished, name its folder in earlier_runs. {SPEND_THE_REST}"
)


@dataclass(frozen=True)
class PrivateStep:
    """One step of DP-SGD: draw, clip, sum, add noise, and count. Every number comes from the plan."""

    plan: Plan
    draws: Draws
    sums: Accumulators
    ledger: Ledger
    secret: Secret  # this process's own, for noise and dropout. The draws have one that all replicas share
    statistics: Sequence[Statistic] = ()
    add_noise: noise.AddNoise = noise.add_noise
    # May add to the ledger the charges of other models that the passes called, such as a privately trained teacher.
    before_charging: Callable[[], None] = lambda: None

    def __call__(self, clipper: Clipper) -> None:
        """Leave a noised mean of clipped gradients in `.grad`.

        Guarantee: adding or removing one unit moves the sum by at most C in L2, and every trainable coordinate gets
        N(0, σ²C²) on exactly one process. Both are divided by the expected batch size as they are added, which saves
        a pass over the parameters. A step that fails releases nothing.
        """
        number = self.ledger.steps_taken
        if number not in self.plan.steps:
            raise RuntimeError("Another step would pass the planned privacy budget.")
        self._clear()
        try:
            with forked_generators(self._key("dropout", number), self.sums.device):
                for batches in self.draws.batches(number, clipper.cut):
                    clipper.add(batches, self._observe if self.statistics else None)
            self._charge_and_add_noise(number)
        except BaseException:
            self._clear()  # an earlier step's `.grad`, which the user may have kept, is a view of these sums
            raise
        self.sums.publish()

    def _charge_and_add_noise(self, number: int) -> None:
        """Count the step, then noise the gradient and the statistics. So no noise is ever drawn uncounted."""
        plan = self.plan
        sigma = self.plan.noise_multiplier
        batch_size = self.plan.sampling.batch_size
        self.before_charging()
        plan.keep_cap(self.ledger, _NAME_THE_TEACHER)
        self.ledger.spend(plan.step)
        # The statistics take their shares of σ⁻², and the gradient the rest: see `statistics.py`.
        gradient_sigma = sigma / (1 - sum(statistic.share for statistic in self.statistics)) ** 0.5
        if std := gradient_sigma * plan.privacy.per_sample_max_grad_norm / batch_size:
            self.add_noise(self.sums.noised_here(), std, self._key("noise", number))
        self.sums.sum_over_replicas()
        for index, statistic in enumerate(self.statistics):
            if statistic.share and self.sums.rank == 0:  # one process adds the noise for all
                std = sigma / statistic.share**0.5 * statistic.sensitivity
                self.add_noise([statistic.sums], std, self._key(f"statistic {index}", number))
            statistic.release(self.sums.add_up(statistic.sums) / batch_size)

    def _observe(self, units: Measurements) -> None:
        for statistic in self.statistics:
            statistic.observe(units)

    def _clear(self) -> None:
        self.sums.clear()
        for statistic in self.statistics:
            statistic.sums.zero_()

    def _key(self, purpose: str, number: int) -> bytes:
        """A key that is never the same for two purposes, steps or processes."""
        return self.secret.key(purpose, number, self.sums.rank)
