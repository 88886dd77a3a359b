import numpy as np
import pytest
from scipy import stats

from hf_flashdp.core.randomness import Secret
from hf_flashdp.recipes.common_values import common_values


def test_the_noise_is_as_asked_and_one_units_value_passes_as_often_as_delta_pays_for():
    votes = ["rare", *["z"] * 30, *["a"] * 40]
    found = [common_values(votes, 3.0, 0.1, Secret.from_seed(seed).key("votes")) for seed in range(1000)]
    assert stats.binomtest(sum("rare" in each for each in found), len(found), 0.1).pvalue > 1e-3
    assert {tuple(each) for each in found} == {("a", "z"), ("a", "rare", "z")}
    counts = np.array([[each["a"], each["z"]] for each in found])
    assert counts.mean(0) == pytest.approx([40, 30], abs=0.4) and counts.std(0) == pytest.approx([3, 3], rel=0.1)
    assert abs(np.corrcoef(counts.T)[0, 1]) < 0.1
