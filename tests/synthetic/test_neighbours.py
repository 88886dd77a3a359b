"""Every count that is released, watched where its noise is added, for two tables that differ in one unit."""

import dataclasses
import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from hf_flashdp import PrivacyArguments
from hf_flashdp.core.ledger import Charge, Ledger
from hf_flashdp.core.randomness import Secret
from hf_flashdp.recipes import common_values
from hf_flashdp.spending.reader import spent_in
from hf_flashdp.synthetic import counting, mixture, releases, shares
from hf_flashdp.synthetic.options import SynthesisOptions
from hf_flashdp.synthetic.table import Table
from tests.helpers import true_epsilon

NAMES = ["ward", "sex", "age", "cost", "seen", "smoker", "stay", "floor"]
USUAL = ["north", "f", "44", "250.25", "2024-03-01", "true", "0", "2"]
ODD = ["zebra", "x", "-7000", "98765432.125", "1066-10-14 09:00", "", "long", "1e30"]
WIDE = SynthesisOptions(columns=NAMES, labels=["sex=f", "sex=m"], ranges=["age=0:110"])


def row(draw):
    return [
        draw.choice(["north", "south"]),
        draw.choice("fm"),
        str(draw.randint(18, 90)),
        draw.choice(["", f"{draw.uniform(100, 900):.2f}"]),
        f"2024-{draw.randint(1, 12):02}-{draw.randint(1, 28):02}",
        draw.choice(["true", "false"]),
        draw.choice(["0", str(draw.randint(1, 300))]),
        draw.choice("123"),
    ]


def watch(patch, replayed):
    """Notes each noise call's key, σ and raw counts. Given an earlier record, the same results are released again.

    Later counts depend on earlier results, and sensitivity is defined with those held fixed.
    """
    calls, add_noise, find = [], releases.add_noise, releases.common_values

    def noised(tensors, std, key):
        raw = {
            (index, cell): count for index, each in enumerate(tensors) for cell, count in np.ndenumerate(each.numpy())
        }
        add_noise(tensors, std, key)
        for tensor, earlier in zip(tensors, replayed[len(calls)]["result"], strict=True) if replayed else ():
            tensor.copy_(earlier)
        calls.append({"key": key, "std": std, "raw": raw, "delta": 0, "result": tensors, "histograms": len(tensors)})

    def common(votes, std, delta, key):
        votes = list(votes)
        result = replayed[len(calls)]["result"] if replayed else find(votes, std, delta, key)
        calls.append({"key": key, "std": std, "raw": Counter(votes), "delta": delta, "result": result, "histograms": 1})
        return result

    patch.setattr(releases, "add_noise", noised)
    patch.setattr(releases, "common_values", common)
    return calls


@pytest.mark.parametrize(
    "added", [[USUAL], [ODD], [USUAL] * 50, [USUAL, ODD] * 25], ids=["row", "odd", "unit", "mixed"]
)
@pytest.mark.parametrize("wanted", [WIDE, SynthesisOptions(label_column="ward")], ids=["wide", "label"])
def test_one_unit_moves_each_count_within_its_bound_and_the_ledger_covers_them_all(
    tmp_path, monkeypatch, added, wanted
):
    monkeypatch.setattr(mixture, "_STEPS", 1)  # the fit reads no data
    draw, unit_column = random.Random(0), "patient" if len(added) > 1 else None
    rows = [row(draw) for _ in range(1500)]
    units = [number // 2 for number in range(1500)] if unit_column else list(range(1500))
    request = wanted.request(None, unit_column)
    charge = shares.alone(request, PrivacyArguments(target_epsilon=6, target_delta=1e-5), 1500, "a unit", Ledger())

    def released(rows, units, replayed, folder):
        table = Table([""] * len(rows), dict(zip(NAMES, map(list, zip(*rows, strict=True)), strict=True)), units)
        with monkeypatch.context() as patch:
            calls = watch(patch, replayed)
            schema = counting.count(table, request, table.voters(unit_column), charge, Secret.from_seed(0), folder)
        return calls, (schema.columns, schema.mixture)

    without, learnt = released(rows, units, None, tmp_path / "a")
    with_it, learnt_again = released(rows + added, units + [-1] * len(added), without, tmp_path / "b")
    assert learnt == learnt_again, "nothing but the released counts decides the result"
    # The values and forms of seven columns, four magnitudes, three rounds of bins, and three calls for the marginals.
    assert len({call["key"] for call in without}) == len(without) == (24 if wanted is WIDE else 1)

    moved = 0
    for before, after in zip(without, with_it, strict=True):
        assert (before["std"], before["delta"]) == (after["std"], after["delta"])
        changes = {
            cell: after["raw"].get(cell, 0) - before["raw"].get(cell, 0) for cell in after["raw"] | before["raw"]
        }
        by_histogram = Counter()
        for cell, change in changes.items():
            by_histogram[None if before["delta"] else cell[0]] += abs(change)
        assert max(by_histogram.values(), default=0) <= 1 + 1e-9
        moved += sum(by_histogram.values())
    assert moved >= 1

    history = [(call["std"], 1.0, call["histograms"]) for call in without]
    assert sum(count / std**2 for std, _, count in history) == pytest.approx(charge.noise_multiplier**-2)
    thresholds = sum(call["delta"] for call in without)
    assert thresholds == pytest.approx(charge.threshold_delta, rel=1e-9, abs=0) and thresholds > 0
    sigma = sum(count / std**2 for std, _, count in history) ** -0.5
    stated = spent_in(str(tmp_path / "a")).total(1e-5).epsilon
    assert stated <= 6 and stated == pytest.approx(true_epsilon([(sigma, 1.0, 1)], 1e-5 - thresholds, 1e-3), rel=1e-3)


def test_the_charge_is_on_disk_before_any_noise_is_drawn(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(common_values, "add_noise", lambda *_: seen.append(len(spent_in(str(tmp_path)))))
    table, request = (
        Table([""] * 99, {"y": ["a"] * 99}, [0] * 99),
        SynthesisOptions(label_column="y").request(None, None),
    )
    charge = shares.alone(request, PrivacyArguments(target_epsilon=4), 99, "a row", Ledger())
    counting.count(table, request, table.voters(None), charge, Secret(), tmp_path)
    assert seen == [1]


def test_a_stages_noise_is_what_its_share_pays_for_and_is_drawn_once():
    stages = releases.Releases(Charge("c", "training", "a row", 3.0), {"a": 0.25, "b": 0.75}, Secret.from_seed(0))
    noise = np.concatenate(stages.noised("a", [np.zeros(500)] * 4))
    assert stats.kstest(noise + np.random.default_rng(0).uniform(-0.5, 0.5, 2000), "norm", (0, 12)).pvalue > 1e-3
    with pytest.raises(AssertionError, match="spent once"):
        stages.noised("a", [np.zeros(1)])


def test_a_total_sets_the_thresholds_delta_aside():
    history = Ledger([dataclasses.replace(Charge("counts", "training", "a row", 3.0), threshold_delta=9e-6)])
    assert history.total(1e-5).epsilon == pytest.approx(true_epsilon([(3.0, 1.0, 1)], 1e-6), rel=1e-3)
    assert history.total(1e-6).epsilon is None
    requests = [SynthesisOptions(label_column="y", labels=given).request(None, None) for given in (["a"], None)]
    charges = [shares.alone(each, PrivacyArguments(target_epsilon=4), 99, "a row", Ledger()) for each in requests]
    assert [charge.threshold_delta for charge in charges] == [0, pytest.approx(1e-8, rel=1e-9, abs=0)]
