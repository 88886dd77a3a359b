import dataclasses

import pytest

from hf_flashdp.core.ledger import Charge, Ledger
from tests.helpers import true_epsilon

STEP = Charge("a", "training", "a row", 1.0, 0.1)


def test_equal_steps_merge_and_survive_json():
    ledger = Ledger()
    for charge in (STEP, STEP, dataclasses.replace(STEP, id="b"), Charge("c", "training", "a row", 2.0, 0.1)):
        ledger.spend(charge)
    assert Ledger.from_json(ledger.to_json()).entries == [(1.0, 0.1, 3), (2.0, 0.1, 1)]
    assert ledger.steps_taken == 4


def test_steps_that_two_ledgers_know_of_count_once():
    shorter, longer = (Ledger([dataclasses.replace(STEP, steps=steps)]) for steps in (3, 5))
    assert (shorter | longer).entries == (longer | shorter).entries == [(1.0, 0.1, 5)]
    assert longer.includes(shorter) and not shorter.includes(longer)


def test_the_total_has_evaluations_on_training_rows_and_no_others():
    kinds = ("evaluation", "training evaluation", "change")
    ledger = Ledger([STEP, *(Charge(kind, kind, "a row", 3.0) for kind in kinds)])
    assert 1 <= ledger.of_training_data.total(1e-5).epsilon / true_epsilon([(1.0, 0.1, 1), (3.0, 1.0, 1)], 1e-5) < 1.03


@pytest.mark.parametrize("change", [{"steps": -1}, {"steps": 1.5}, {"sampling_rate": 0}, {"noise_multiplier": "x"}])
def test_impossible_entries_are_rejected(change):
    with pytest.raises((ValueError, TypeError)):
        Ledger.from_json([vars(STEP) | change])
