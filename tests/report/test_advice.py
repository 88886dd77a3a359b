import json
from dataclasses import replace

import pytest
from transformers import AutoModelForSequenceClassification

from hf_flashdp.cli import main
from hf_flashdp.core.plan import Sampling
from hf_flashdp.report.advice import Prospects
from hf_flashdp.report.settings import Learner
from tests.helpers import make_trainer, records, tiny, true_epsilon

WHOLE, ADAPTER = Learner(125_000_000, "all"), Learner(82_000_000, "adapter")


@pytest.mark.parametrize(
    "plan",
    [
        Prospects(Sampling(67349, 1000), 0.58, 204, 125_000_000, 5e-4, WHOLE),
        Prospects(Sampling(42061, 1024), 0.73, 410, 124_000_000, 2e-3, WHOLE),
        Prospects(Sampling(67349, 128), 0.41, 80, 147_456, 2e-3, ADAPTER),
        Prospects(Sampling(10**7, 4096), 0.6, 20_000, 124_000_000, 1e-4, WHOLE),
        Prospects(Sampling(2000, 8), 0.0, 750, 124_000_000, 5e-5, WHOLE),
    ],
    ids=["Li et al., SST-2", "Li et al., E2E", "our LoRA run", "pre-training", "no noise"],
)
def test_settings_that_work_get_no_notice(plan):
    assert plan.notice() is None


def test_trainers_defaults_get_advice_that_ends_the_notice():
    notice = Prospects(Sampling(67349, 8), 0.37, 25257, 125_000_000, 5e-5, WHOLE).notice()
    assert all(words in notice for words in ("batch of 1,024", "learning_rate=0.00065", "LoRA", "auto_settings"))
    assert Prospects(Sampling(67349, 1024), 0.58, 198, 125_000_000, 6.5e-4, WHOLE).notice() is None
    notice = Prospects(Sampling(2000, 8), 0.46, 750, 125_000_000, 5e-5, WHOLE).notice()
    assert "batch of 256" in notice and "10 epochs" in notice
    assert Prospects(Sampling(2000, 256), 1.05, 80, 300_000, 8e-3, ADAPTER).notice() is None


def test_advice_names_the_settings_in_force_and_what_it_would_cost():
    plan = Prospects(Sampling(20000, 8), 0.6, 2500, 3_000_000, 5e-5, ADAPTER)
    assert "5 epochs" in plan.notice() and "target_epsilon" not in plan.notice()
    assert "target_epsilon and no noise_multiplier" in replace(plan, has_fixed_sigma=True).notice()
    assert "max_steps=200" in replace(plan, has_max_steps=True).notice()
    assert "a smaller adapter" in plan.notice()
    assert "Try LoRA" in Prospects(Sampling(200, 64), 0.9, 40, 1_000_000, 5e-4, WHOLE).notice()


def test_the_notice_comes_once_and_changes_nothing(tmp_path, capsys):
    args = {"optim": "adamw_torch", "learning_rate": 5e-5, "max_steps": 3}
    trainer = make_trainer(tmp_path, privacy={"noise_multiplier": 1.0}, args=args)
    trainer.train()
    assert capsys.readouterr().err.count("may learn little") == 1
    assert trainer.optimizer.param_groups[0]["lr"] == 5e-5 and trainer.privacy_report().expected_batch_size == 4


def test_only_a_classifier_is_told_of_overconfidence(tmp_path, capsys):
    make_trainer(tmp_path).train()
    assert "overconfident" not in capsys.readouterr().err
    data = [{**record, "labels": index % 2} for index, record in enumerate(records())]
    make_trainer(tmp_path, tiny("bert", AutoModelForSequenceClassification), data).train()
    assert "temperature" in capsys.readouterr().err


def test_budget_compares_batch_sizes_at_one_epsilon(capsys):
    common = ["budget", "-N", "20000", "--epochs", "2", "--epsilon", "3"]
    assert main([*common, "--batch_size", "1024", "64", "256", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [(row["batch_size"], row["suggested"]) for row in rows] == [(64, False), (256, True), (1024, False)]
    assert rows[0]["relative_noise"] > rows[1]["relative_noise"] == 1 > rows[2]["relative_noise"]
    for row in rows:
        steps = [(row["noise_multiplier"], row["batch_size"] / 20000, row["steps"])]
        assert 0.97 * 3 < true_epsilon(steps, 5e-6, 1e-3) <= 3
    assert main([*common, "8"]) == 2 and "one --epsilon" in capsys.readouterr().err


@pytest.mark.parametrize(("sizes", "words"), [("4 8", "8: it is the largest"), ("512 1024", "512: it is the smallest")])
def test_budget_says_when_the_best_batch_lies_beyond_those_given(capsys, sizes, words):
    assert main(["budget", "-N", "4000", "--epochs", "1", "--epsilon", "1", "--batch_size", *sizes.split()]) == 0
    assert words in capsys.readouterr().out


def test_budget_suggests_a_batch_when_none_is_given(capsys):
    assert main(["budget", "-N", "100", "--epochs", "100", "--epsilon", "8"]) == 0
    output = capsys.readouterr().out
    assert output.count("  suggested") == 1 and "Try a batch of" in output
