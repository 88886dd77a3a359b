"""The private evaluation: noised means over the units of a held-out set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from .accumulators import Accumulators
from .draws import Record, Records
from .ledger import Charge, Ledger
from .noise import add_noise
from .randomness import Secret, byte_stream, forked_generators


class NoisedMean(NamedTuple):
    """A released figure, and the standard deviation of its noise before it was clamped to its range."""

    value: float
    std: float


def noised_means(
    records: Records,
    scores: Callable[[Record], Sequence[float]],
    bounds: Sequence[float],
    charge: Charge,
    ledger: Ledger,
    layout: Accumulators,
    secret: Secret,
    shares: int = 0,
) -> list[NoisedMean]:
    """The mean over the units of each of `scores`, which sees one record at a time. `charge` gives σ.

    `scores` returns one value for each of `bounds`, followed by `shares` more values, such as the cells of a confusion
    matrix. A unit's scores are the means over its records. The result has the same order, and `charge` is put on
    `ledger` before the noise is drawn.

    Guarantee: a unit's bounded scores are clamped to [0, bound] and mapped to [−1, 1]. Its shares are clipped together
    to an L2 norm of 1, and count as one more score. With k scores, adding or removing the unit moves the sums by at
    most √k in L2. Each sum gets N(0, k σ²), and is divided by the public number of units.
    """
    units = records.units
    halves = torch.tensor(bounds, dtype=torch.float64) / 2
    sums = halves.new_zeros(len(bounds) + shares)
    bounded = len(bounds)
    # The processes that hold a split model between them must all run every record.
    own_units = range(units.count) if layout.splits_model else range(layout.rank, units.count, layout.processes)
    stream = byte_stream(secret.key("rows"))
    with forked_generators(secret.key("collate"), layout.device):
        for unit in own_units:
            values = torch.tensor([scores(records[row]) for row in units.rows(unit, stream)], dtype=torch.float64)
            mean = values.mean(0)
            sums[:bounded] += (mean[:bounded] / halves - 1).nan_to_num(1).clamp(-1, 1)
            sums[bounded:] += (mean[bounded:] / mean[bounded:].norm().clamp(min=1)).nan_to_num(0)
    total = sums.float() if layout.splits_model else layout.add_up(sums.float().to(layout.device)).cpu()
    ledger.spend(charge)
    std = charge.noise_multiplier * (bounded + bool(shares)) ** 0.5  # σ √k
    add_noise([total], std, secret.key("noise"))
    means = total / units.count
    std = std / units.count
    # Map the bounded scores back from [−1, 1] to [0, bound].
    scored = map(NoisedMean, ((means[:bounded] + 1).clamp(0, 2) * halves).tolist(), (std * halves).tolist())
    return [*scored, *(NoisedMean(mean, std) for mean in means[bounded:].tolist())]
