import dataclasses

import pytest
from scipy import stats

from hf_flashdp import PrivacyArguments
from hf_flashdp.core.ledger import Charge
from hf_flashdp.core.plan import Sampling
from hf_flashdp.core.randomness import Secret
from hf_flashdp.core.units import Units
from hf_flashdp.recipes import label_set
from tests.helpers import true_epsilon

CHARGE = Charge("a", "training", noise_multiplier=2.0, is_label_count=True, threshold_delta=1e-6)


def found(labels, people, charge=CHARGE, seed=0):
    voters = Units([{"person": person} for person in people], "person", limit=1)
    return label_set.common_labels(labels, voters, charge, Secret.from_seed(seed))


def test_one_persons_label_stays_in_however_many_rows_and_words_have_it():
    labels = [["b", ""]] * 40 + [["a"]] * 40 + [[""]] * 40 + [["rare"] * 50] * 500
    assert found(labels, [*range(120), *[999] * 500]) == ["a", "b"]


def test_a_unit_has_one_vote_among_all_its_tags():
    assert found([[f"tag {number}" for number in range(200)]] * 40, range(40)) == []


def test_a_lone_label_passes_as_often_as_the_charge_says():
    charge = dataclasses.replace(CHARGE, threshold_delta=0.1)
    passed = found([[str(number)] for number in range(4000)], range(4000), charge)
    assert stats.binomtest(len(passed), 4000, 0.1).pvalue > 1e-3


def test_the_labels_and_training_together_keep_the_target():
    privacy, sampling = PrivacyArguments(target_epsilon=2), Sampling(1000, 100)
    charge = label_set.charge_for(privacy, sampling, 20, "a row")
    left = label_set.left_for_training(charge, privacy, sampling, 20)
    history = [(charge.noise_multiplier, 1.0, 1), (left.noise_multiplier, 0.1, 20)]
    assert 1.95 < true_epsilon(history, 1e-5 - charge.threshold_delta, 1e-3) <= 2 and left.target_epsilon < 2
    with pytest.raises(ValueError, match="allows no step beside finding the labels"):
        label_set.left_for_training(charge, dataclasses.replace(privacy, noise_multiplier=0.3), sampling, 20)
