"""The private evaluation: noised means over the units of a held-out set."""

from collections.abc import Callable, Sequence

import torch

from flashdp_kernels import select_backend

from ..clipping.records import Record
from ..parallel import world
from ..parallel.layout import Layout
from ..privacy.randomness import Secret, byte_stream, forked_generators
from .draws import Records


def noised_means(
    records: Records,
    scores: Callable[[Record], Sequence[float]],
    bounds: Sequence[float],
    noise_multiplier: float,
    layout: Layout,
    secret: Secret,
) -> list[float]:
    """The mean over the units of each of `scores`, which sees one record at a time.

    Guarantee: a unit's scores are clamped to [0, bound] and mapped to [−1, 1], so adding or removing it moves the k
    sums by at most √k in L2. Each sum gets N(0, k σ²), and is divided by the public number of units.
    """
    units, halves = records.units, torch.tensor(bounds, dtype=torch.float64) / 2
    sums = torch.zeros_like(halves)
    # The processes that hold a split model between them must all run every record.
    share = range(units.count) if layout.splits_model else range(world.rank(), units.count, world.size())
    stream = byte_stream(secret.key("rows"))
    with forked_generators(secret.key("collate"), layout.device):
        for unit in share:
            values = torch.tensor([scores(records[row]) for row in units.rows(unit, stream)], dtype=torch.float64)
            sums += (values.mean(0) / halves - 1).nan_to_num(1).clamp(-1, 1)
    total = sums.float() if layout.splits_model else world.add_up(sums.float().to(layout.device)).cpu()
    backend = select_backend("torch", torch.device("cpu"))
    backend.add_noise([total], noise_multiplier * len(bounds) ** 0.5, secret.key("noise"))
    return ((total / units.count + 1).clamp(0, 2) * halves).tolist()
