"""The mix of labels, as noised counts.

Each unit votes once, for the label of one of its rows, so it moves one count by one: with Gaussian noise, that is a
step with q = 1. Where the labels come from the data, a unit may also bring a label that nobody else votes for. Such a
count passes the threshold with probability `threshold_delta`, and otherwise leaves no trace, so that is added to δ.
"""

from collections import Counter
from collections.abc import Collection, Sequence

import torch
from scipy import special

from ..arguments import PrivacyArguments
from ..core import accounting
from ..core.ledger import Charge, new_id
from ..core.noise import add_noise
from ..core.randomness import Secret, byte_stream
from ..core.units import Units

_BUDGET_SHARE = 0.02  # of σ⁻² for one Gaussian release that would spend the whole budget
_DELTA_SHARE = 1e-3  # of δ, for the threshold
_LARGEST_EPSILON = 16.0  # beyond it, sharper counts are of no use


def charge_for(privacy: PrivacyArguments, epsilon: float, delta: float, unit: str, are_labels_given: bool) -> Charge:
    """What the counts cost in a job whose budget is about `epsilon`. It depends on no record."""
    sigma = accounting.calibrate(min(epsilon, _LARGEST_EPSILON), delta, 1.0, 1) / _BUDGET_SHARE**0.5
    return Charge(
        new_id(),
        "training",
        unit,
        sigma,
        delta=delta,
        insecure_seed=privacy.insecure_seed is not None,
        is_label_count=True,
        threshold_delta=0.0 if are_labels_given else _DELTA_SHARE * delta,
    )


def threshold(charge: Charge) -> float:
    return 1 - charge.noise_multiplier * float(special.ndtri(charge.threshold_delta))


def noised_counts(
    labels: Sequence[str], units: Units, given: Collection[str] | None, charge: Charge, secret: Secret
) -> dict[str, int]:
    """The counts of the `given` labels, or else of those that pass the threshold.

    `labels` has one for each row, and `units` must be limited to one row each, which it then picks at random.
    """
    stream = byte_stream(secret.key("label votes"))
    votes = Counter(labels[units.rows(unit, stream)[0]] for unit in range(units.count))
    names = sorted(filter(None, votes)) if given is None else list(given)  # the data's own order would say something
    counts = torch.tensor([votes[name] for name in names], dtype=torch.float64)
    add_noise([counts], charge.noise_multiplier, secret.key("label counts"))
    pairs = zip(names, counts.tolist(), strict=True)
    return {name: max(0, round(count)) for name, count in pairs if given is not None or count > threshold(charge)}
