"""The bounds on a membership attack, against Google's accountant."""

import dp_accounting as dp
import numpy as np
import pytest
from scipy import stats

from hf_flashdp import noise_multiplier_for
from hf_flashdp.report import attacks
from tests.helpers import make_trainer, records

RATES = [0, 1e-3, 0.01, 0.1, 0.5, 0.9, 1]


def true_bounds(history):
    accountant, epsilons = dp.pld.PLDAccountant(value_discretization_interval=2e-4), np.linspace(0, 25, 2501)
    for sigma, rate, steps in history:
        accountant.compose(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(sigma)), steps)
    deltas, odds = accountant.get_delta(epsilons), np.exp(epsilons)
    return [deltas[0], *(min(1, *(odds * rate + deltas), *(1 - (1 - deltas - rate) / odds)) for rate in RATES)]


@pytest.mark.parametrize(
    "history",
    [
        [(0.7, 0.024, 410)],
        [(4.0, 0.01, 1000)],
        [(1.0, 0.25, 12), (2.0, 0.5, 4), (9.0, 1.0, 3)],
        pytest.param([(0.4, 0.001, 5)], marks=pytest.mark.slow),
        pytest.param([(0.6, 0.001, 30000)], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_bounds_are_just_above_another_accountants(history):
    ours = [attacks.advantage(history), *(attacks.true_positive_rate(history, rate) for rate in RATES)]
    excess = np.subtract(ours, true_bounds(history))
    assert excess.min() > -1e-4 and excess.max() < 0.02


def test_without_sampling_the_bound_is_the_gaussian_trade_off():
    assert attacks.true_positive_rate([(2.0, 1.0, 9)], 0.01) == pytest.approx(
        stats.norm.sf(stats.norm.isf(0.01) - 1.5), 1e-4
    )
    assert (attacks.advantage([]), attacks.advantage([(0.0, 0.5, 1)])) == (0, 1)


def test_the_figures_in_the_docs():
    rate = 1024 / 42061
    history = [(noise_multiplier_for(target_epsilon=8, target_delta=1e-5, sampling_rate=rate, steps=410), rate, 410)]
    assert attacks.advantage(history) == pytest.approx(0.43, abs=0.005)
    assert attacks.true_positive_rate(history, 0.01) == pytest.approx(0.15, abs=0.005)


def test_a_report_bounds_attacks_on_the_whole_history(tmp_path):
    first = make_trainer(tmp_path, privacy={"noise_multiplier": 2.0})
    first.train()
    second = make_trainer(tmp_path, first.model, privacy={"noise_multiplier": 2.0})
    second.train()
    report = second.privacy_report()
    assert report.attack_advantage == pytest.approx(2 * stats.norm.cdf(2**0.5 / 4) - 1)
    shown = float(str(report).split("finds at most ")[1].split("%")[0])
    assert 0 <= shown - 100 * stats.norm.sf(stats.norm.isf(0.01) - 2**0.5 / 2) < 0.011
    data = [{**record, "user": index} for index, record in enumerate(records())]
    third = make_trainer(tmp_path, first.model, data, {"privacy_unit_column": "user", "max_records_per_unit": 1})
    third.train()
    assert third.privacy_report().attack_advantage is third.privacy_report().attack_true_positive_rate(0.01) is None
