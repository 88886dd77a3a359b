import dataclasses

import numpy as np
import pytest
from scipy import stats

from hf_flashdp import PrivacyArguments
from hf_flashdp.core.ledger import Charge, Ledger
from hf_flashdp.core.randomness import Secret
from hf_flashdp.core.units import Units
from hf_flashdp.synthetic import label_counts
from tests.helpers import true_epsilon

CHARGE = Charge("counts", "training", "a row", 3.0, is_label_count=True)


def draws(labels, given, charge=CHARGE, people=None, times=1000):
    units = Units([{"id": each} for each in people or range(len(labels))], "id", limit=1)
    return [label_counts.noised_counts(labels, units, given, charge, Secret.from_seed(seed)) for seed in range(times)]


def test_the_noise_is_what_is_charged_and_a_unit_votes_once():
    counts = draws(
        ["a"] * 40 + ["b"] * 300, ["a", "b"], people=[*range(40), *[number % 30 + 40 for number in range(300)]]
    )
    values = np.array([[each["a"], each["b"]] for each in counts])
    assert values.mean(0) == pytest.approx([40, 30], abs=0.4) and values.std(0) == pytest.approx([3, 3], rel=0.1)
    assert abs(np.corrcoef(values.T)[0, 1]) < 0.1


def test_a_label_of_one_unit_passes_as_often_as_delta_pays_for():
    counts = draws(
        ["rare", *["z"] * 30, *["a"] * 30, *[""] * 30], None, dataclasses.replace(CHARGE, threshold_delta=0.1)
    )
    assert stats.binomtest(sum("rare" in each for each in counts), len(counts), 0.1).pvalue > 1e-3
    assert {tuple(each) for each in counts} == {("a", "z"), ("a", "rare", "z")}


def test_a_total_sets_the_thresholds_delta_aside():
    history = Ledger([dataclasses.replace(CHARGE, threshold_delta=9e-6)])
    assert history.total(1e-5).epsilon == pytest.approx(true_epsilon([(3.0, 1.0, 1)], 1e-6), rel=1e-3)
    assert history.total(1e-6).epsilon is None
    privacy = PrivacyArguments(target_epsilon=4)
    costs = [label_counts.charge_for(privacy, 4, 1e-5, "a row", given).threshold_delta for given in (True, False)]
    assert costs == [0, pytest.approx(1e-8, rel=1e-9, abs=0)]
