import json

import pytest
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, TrainingArguments

from hf_flashdp import recommended_settings
from hf_flashdp.cli import main
from tests.helpers import tiny

MODEL = tiny()


def batch(settings):
    return settings["per_device_train_batch_size"] * settings["gradient_accumulation_steps"]


@pytest.mark.parametrize(
    ("records", "epochs", "tuned"), [(67349, 1, 512), (67349, 0.25, 256), (42061, 10, 1024), (1000, 1.5, 64)]
)
def test_the_batch_is_that_of_the_runs_which_were_tuned_by_hand(records, epochs, tuned):
    assert batch(recommended_settings(MODEL, num_records=records, target_epsilon=8, num_train_epochs=epochs)) == tuned


@pytest.mark.parametrize("processes", [1, 3])
@pytest.mark.parametrize("records", [3, 50, 999, 10**4, 10**8])
@pytest.mark.parametrize("given", [{}, {"max_steps": 5000}, {"num_train_epochs": 0.01}], ids=str)
def test_any_size_gets_a_batch_that_can_be_drawn(tmp_path, given, records, processes):
    chosen = recommended_settings(MODEL, num_records=records, target_epsilon=1, num_processes=processes, **given)
    TrainingArguments(tmp_path, use_cpu=True, **chosen)
    assert 1 <= batch(chosen) * processes <= records


@pytest.mark.parametrize("given", [{"per_device_train_batch_size": 2}, {"gradient_accumulation_steps": 64}], ids=str)
def test_what_is_given_stays_and_the_rest_makes_up_the_same_batch(given):
    usual = recommended_settings(MODEL, num_records=50_000, target_epsilon=3)
    chosen = recommended_settings(MODEL, num_records=50_000, target_epsilon=3, learning_rate=0.5, **given)
    assert chosen.items() >= (given | {"learning_rate": 0.5}).items() and batch(chosen) == batch(usual)


def test_a_short_run_still_logs_and_saves_and_can_keep_its_best(tmp_path):
    chosen = recommended_settings(MODEL, num_records=100, target_epsilon=3, max_steps=4)
    assert chosen["logging_steps"] == chosen["save_steps"] == 1
    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 7}
    TrainingArguments(tmp_path, use_cpu=True, **recommended_settings(MODEL, num_records=9000, target_epsilon=3, **best))


def test_the_rate_follows_what_trains():
    whole, head = (tiny("bert", AutoModelForSequenceClassification) for _ in range(2))
    head.bert.requires_grad_(False)
    adapted = get_peft_model(tiny("bert", AutoModelForSequenceClassification), LoraConfig(task_type="SEQ_CLS"))
    rates = [
        recommended_settings(m, num_records=9000, target_epsilon=3)["learning_rate"] for m in (whole, adapted, head)
    ]
    assert 5 * rates[0] < rates[1] < rates[2] / 5


@pytest.mark.slow
def test_budget_suggests_the_same_batch(capsys):
    assert main(["budget", "-N", "300", "--epochs", "2", "--epsilon", "1", "--json"]) == 0
    (suggested,) = [row["batch_size"] for row in json.loads(capsys.readouterr().out) if row["suggested"]]
    assert suggested == batch(recommended_settings(MODEL, num_records=300, target_epsilon=1, num_train_epochs=2))


@pytest.mark.parametrize("bad", [{"num_records": 0}, {"target_epsilon": -1}, {"num_train_epochs": 0}], ids=str)
def test_bad_quantities_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        recommended_settings(MODEL, **{"num_records": 10, "target_epsilon": 1} | bad)


def test_a_classifier_with_an_adapter_gets_a_higher_rate_for_a_short_run():
    adapted = get_peft_model(tiny("bert", AutoModelForSequenceClassification), LoraConfig(task_type="SEQ_CLS"))
    short, usual = (recommended_settings(adapted, num_records=10**5, target_epsilon=8, max_steps=n) for n in (32, 128))
    assert (short["learning_rate"], usual["learning_rate"]) == (8e-3, 4e-3)
