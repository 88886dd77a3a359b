"""ε belongs to the weights, however they came here."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModel, LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, TrainerCallback

from hf_flashdp import PrivacyArguments
from hf_flashdp.spending import lineage, storage
from tests.helpers import make_trainer, records, tiny, true_epsilon

FORMAT_1 = Path(__file__).parent / "format_1"
DATA = [{**record, "user": index} for index, record in enumerate(records([5] * 8))]
BY_USER = {"privacy_unit_column": "user", "max_records_per_unit": 1}
load = AutoModelForCausalLM.from_pretrained


def run(folder, model=None, steps=2, sigma=2.0, privacy=None, resume=None, args=None, **kwargs):
    privacy, args = {"noise_multiplier": sigma, **(privacy or {})}, {"max_steps": steps or 1, **(args or {})}
    trainer = make_trainer(folder, model or tiny(num_hidden_layers=1), DATA, privacy, args, **kwargs)
    if steps:
        trainer.train(resume_from_checkpoint=resume)
    return trainer


def saved(*args, **kwargs):
    trainer = run(*args, **kwargs)
    trainer.save_model()
    return trainer


def stored(folder):
    return json.loads((folder / "privacy.json").read_text())


def assert_total(report, *runs):
    true = true_epsilon([(sigma, 0.5, steps) for sigma, steps in runs], report.total_delta, 1e-3)
    assert 0.999 <= report.total_epsilon / true < 1.02


def plainly_saved(model, folder):
    model.save_pretrained(folder)
    return folder


def inside_a_wrapper(model, folder):
    wrapper = tiny(num_hidden_layers=1)
    wrapper.transformer = model.transformer
    return wrapper


def loaded_and_then_overwritten(model, folder):
    loaded = load(plainly_saved(model, folder))
    saved(folder, steps=0)
    return loaded


@pytest.mark.parametrize(
    "carry",
    [
        lambda model, _: model,
        lambda model, _: copy.deepcopy(model),
        lambda model, _: pickle.loads(pickle.dumps(model)),
        lambda model, folder: load(plainly_saved(model, folder)),
        lambda model, folder: load(plainly_saved(load(plainly_saved(model, folder)), folder / "again")),
        lambda model, folder: get_peft_model(model, LoraConfig(r=2, fan_in_fan_out=True)),
        inside_a_wrapper,
        loaded_and_then_overwritten,
    ],
    ids=["itself", "deepcopy", "pickle", "save_pretrained", "twice", "new adapter", "body alone", "overwritten"],
)
def test_a_second_run_composes_with_the_first(tmp_path, carry):
    first = run(tmp_path / "first", steps=3, sigma=1.0)
    report = saved(tmp_path / "second", carry(first.model, tmp_path / "between")).privacy_report()
    assert_total(report, (1.0, 3), (2.0, 2))
    assert report.steps == 2 and report.epsilon < report.total_epsilon < report.epsilon + report.starting_model_epsilon
    assert stored(tmp_path / "second")["total_epsilon"] == report.total_epsilon
    assert float(str(report).split("ε = ")[1].split(",")[0]) >= report.total_epsilon


def test_a_new_head_on_a_private_body_and_a_copy_without_training_state_its_epsilon(tmp_path):
    saved(tmp_path / "first", privacy=BY_USER)
    report = saved(tmp_path / "copy", AutoModelForSequenceClassification.from_pretrained(tmp_path / "first"), 0)
    assert_total(report := report.privacy_report(), (2.0, 2))
    assert report.epsilon == 0 and "'user'" in report.unit


@pytest.mark.parametrize("task_type", [None, "CAUSAL_LM"])
@pytest.mark.parametrize("way", ["save_model", "save_pretrained", "merged", "merged and saved", "native"])
def test_an_adapter_carries_its_history(tmp_path, way, task_type):
    base = plainly_saved(tiny("llama"), tmp_path / "base")
    first = saved(tmp_path / "first", get_peft_model(load(base), LoraConfig(r=2, task_type=task_type)))
    if way.startswith("merged"):
        model = first.model.merge_and_unload().requires_grad_(True)
        model = model if way == "merged" else load(plainly_saved(model, tmp_path / "merged"))
    elif way == "native":
        model = load(tmp_path / "first").requires_grad_(True)
    else:
        folder = tmp_path / "first" if way == "save_model" else plainly_saved(first.model, tmp_path / "plain")
        model = PeftModel.from_pretrained(load(base), folder, is_trainable=True)
        assert task_type or isinstance(AutoPeftModel.from_pretrained(folder), PeftModel)
    assert_total(run(tmp_path / "second", model, 1).privacy_report(), (2.0, 3))


def test_a_model_from_the_hub_brings_its_privacy_json(tmp_path, monkeypatch):
    saved(tmp_path / "snapshot")
    monkeypatch.setattr(lineage, "cached_file", lambda name, file, revision: tmp_path / revision / file)
    model = tiny()
    model.name_or_path, model.config._commit_hash = "someone/model", "snapshot"
    assert_total(run(tmp_path / "second", model, 1).privacy_report(), (2.0, 3))


def test_a_fresh_model_that_shares_a_configuration_has_cost_nothing(tmp_path):
    first = run(tmp_path / "first")
    second = saved(tmp_path / "second", type(first.model)(first.model.config), 1)
    assert_total(second.privacy_report(), (2.0, 1))
    assert_total(run(tmp_path / "third", load(tmp_path / "second"), 0).privacy_report(), (2.0, 1))


def test_an_interrupted_run_and_a_later_trainer_both_count_for_an_earlier_one(tmp_path):
    class Interrupt(TrainerCallback):
        def on_step_end(self, *_, **__):
            raise KeyboardInterrupt

    first = run(tmp_path / "first")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "second", first.model, callbacks=[Interrupt()])
    assert_total(first.privacy_report(), (2.0, 3))


def test_runs_that_protect_different_units_have_no_total(tmp_path):
    report = saved(tmp_path / "second", run(tmp_path / "first").model, privacy=BY_USER).privacy_report()
    assert (report.total_epsilon, report.total_delta, stored(tmp_path / "second")["total_epsilon"]) == (None,) * 3
    assert (
        "different units" in str(report).splitlines()[0]
        and "different units" in (tmp_path / "second/README.md").read_text()
    )


def test_settings_changed_after_training_do_not_relabel_it(tmp_path):
    trainer = run(tmp_path)
    report, trainer.privacy_args = trainer.privacy_report(), PrivacyArguments(noise_multiplier=9.0, **BY_USER)
    assert trainer.privacy_report() == report
    with pytest.raises(ValueError, match="Restore privacy_args"):
        trainer.train()
    trainer.privacy_args = PrivacyArguments(noise_multiplier=2.0)
    trainer.train()
    assert_total(trainer.privacy_report(), (2.0, 4))


def test_earlier_runs_count_each_stretch_once(tmp_path):
    seeded, checkpoints = {"insecure_seed": 0}, {"save_strategy": "steps", "save_steps": 2}
    for name in "ab":  # two seeded tuning runs that save nothing
        run(tmp_path / name, privacy=seeded)
    run(tmp_path / "trunk", args=checkpoints)
    for name in ("left", "right"):  # two resumes of one checkpoint
        saved(tmp_path / name, steps=3, resume=tmp_path / "trunk/checkpoint-2")
    folders = [tmp_path / name for name in ("a", "b", "a", "trunk", "trunk/checkpoint-2", "left", "right")]
    report = saved(tmp_path / "last", load(tmp_path / "left"), 1, privacy={"earlier_runs": folders}).privacy_report()
    assert_total(report, (2.0, 2 + 2 + 2 + 1 + 1 + 1))
    assert report.steps == 1 and report.insecure_seed
    assert_total(run(tmp_path / "next", load(tmp_path / "last"), 0).privacy_report(), (2.0, 9))


def test_earlier_runs_refuses_a_folder_without_a_record(tmp_path):
    run(tmp_path / "runs/tuning")
    with pytest.raises(ValueError, match=r"has neither privacy.json nor privacy_ledger.json.*output_dir"):
        run(tmp_path / "last", privacy={"earlier_runs": [tmp_path / "runs"]})
    assert_total(run(tmp_path / "last", privacy={"earlier_runs": tmp_path / "runs/tuning"}).privacy_report(), (2.0, 4))


@pytest.mark.parametrize("starting", [None, 3.0])
def test_a_format_1_folder_is_composed_or_leaves_no_total(tmp_path, starting):
    old = shutil.copytree(FORMAT_1, plainly_saved(tiny(), tmp_path / "old"), dirs_exist_ok=True)
    (old / "privacy.json").write_text(json.dumps(stored(old) | {"starting_model_epsilon": starting}))
    assert storage.read_statement(old).figures.total_epsilon == (None if starting else pytest.approx(1.3447, abs=1e-3))
    saved(tmp_path / "new", load(old), privacy={"earlier_runs": [old]})
    report = run(tmp_path / "next", load(tmp_path / "new"), 0).privacy_report()
    if starting:
        assert report.total_epsilon is None and "ε = 3 " in str(report)
    else:  # its ledger has one step more than its weights
        assert 0.999 <= report.total_epsilon / true_epsilon([(2.0, 1 / 3, 3), (2.0, 0.5, 2)], 1e-5, 1e-3) < 1.02


def test_an_unreadable_record_leaves_no_total(tmp_path):
    (plainly_saved(tiny(), tmp_path / "old") / "privacy.json").write_text("{")
    assert "cannot be read" in run(tmp_path / "new", load(tmp_path / "old")).privacy_report().why_no_total


def test_a_run_that_saves_nothing_leaves_a_folders_statement_alone(tmp_path):
    saved(tmp_path, sigma=1.0)
    before = stored(tmp_path), (tmp_path / "README.md").read_text().split("privacy statement -->")[1]
    run(tmp_path, sigma=8.0).create_model_card()
    assert (stored(tmp_path), (tmp_path / "README.md").read_text().split("privacy statement -->")[1]) == before


@pytest.mark.parametrize("was_private", [True, False])
def test_weights_that_a_new_statement_does_not_describe_are_moved_aside(tmp_path, was_private):
    saved(tmp_path, sigma=1.0) if was_private else tiny().save_pretrained(tmp_path)
    saved(tmp_path, get_peft_model(tiny("llama"), LoraConfig(r=2)), sigma=8.0)
    assert not (tmp_path / "model.safetensors").exists() and stored(tmp_path)["noise_multiplier"] == 8
    assert load(tmp_path / "_previous-1") and (
        not was_private or stored(tmp_path / "_previous-1")["noise_multiplier"] == 1
    )


def test_a_save_that_fails_leaves_the_old_weights_with_their_own_statement(tmp_path, monkeypatch):
    first, second = saved(tmp_path, sigma=1.0), run(tmp_path, sigma=8.0)
    monkeypatch.setattr(torch, "save", lambda *_: 1 / 0)  # after the new weights are written
    with pytest.raises(ZeroDivisionError):
        second.save_model()
    assert stored(tmp_path)["noise_multiplier"] == 1 and not list(tmp_path.glob("_previous*"))
    assert torch.equal(load(tmp_path).lm_head.weight, first.model.lm_head.weight.cpu())


def test_every_epsilon_in_a_log_line_is_rounded_up_and_the_total_is_among_them(tmp_path, capsys):
    model = run(tmp_path / "first").model
    capsys.readouterr()
    history = run(tmp_path / "second", model, 4, args={"logging_steps": 1}).state.log_history
    lines = [line for line in capsys.readouterr().out.splitlines() if "epsilon" in line]
    for line, exact in zip(lines, history, strict=True):
        shown = json.loads(line.replace("'", '"'))
        assert all(0 <= float(shown[key]) - exact[key] < 1e-3 for key in ("epsilon", "total_epsilon"))


def test_the_best_model_is_never_another_runs_checkpoint(tmp_path):
    class SecondIsBest(TrainerCallback):
        def on_evaluate(self, args, state, control, metrics, **_):
            metrics["eval_loss"] = abs(state.global_step - 2)

    run(tmp_path, sigma=0.7, args={"save_strategy": "steps", "save_steps": 2})
    args = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 4}
    options = {"eval_dataset": records([6], 1), "callbacks": [SecondIsBest()]}
    trainer = run(tmp_path, steps=4, args=args | {"load_best_model_at_end": True}, **options)
    assert torch.equal(trainer.model.lm_head.weight.cpu(), load(tmp_path / "checkpoint-4").lm_head.weight)


def test_a_resume_that_is_refused_leaves_the_loaded_weights_marked(tmp_path):
    budget, model = {"target_epsilon": 3.0, "noise_multiplier": None}, tiny(num_hidden_layers=1)
    first = run(tmp_path, privacy=budget, args={"save_strategy": "steps", "save_steps": 2})
    model.register_buffer("calls", torch.zeros(()))
    with (
        model.register_forward_pre_hook(lambda module, _: module.calls.add_(1).sum().tolist() and None),
        pytest.raises(ValueError, match="changes the buffer"),
    ):
        run(tmp_path, model, 9, resume=True)
    assert run(tmp_path / "next", model, 0).privacy_report().total_epsilon == first.privacy_report().epsilon


def test_a_folders_configuration_counts_even_if_the_model_is_loaded_with_another(tmp_path):
    folder = plainly_saved(run(tmp_path / "first").model, tmp_path / "plain")
    assert_total(
        run(tmp_path / "next", load(folder, config=tiny(num_hidden_layers=1).config), 0).privacy_report(), (2.0, 2)
    )


def test_earlier_runs_and_raw_metrics_count_when_they_are_set_after_training(tmp_path):
    run(tmp_path / "tuning")
    trainer = run(tmp_path / "last")
    trainer.privacy_args.earlier_runs, trainer.privacy_args.log_raw_train_metrics = [tmp_path / "tuning"], True
    trainer.evaluate(DATA)
    trainer.privacy_args.log_raw_train_metrics = False
    trainer.save_model()
    assert_total(storage.read_statement(tmp_path / "last").figures, (2.0, 4))
    assert stored(tmp_path / "last")["log_raw_train_metrics"]


def test_an_adapter_saved_beside_its_base_or_above_another_moves_neither(tmp_path):
    plainly_saved(tiny("llama"), tmp_path)
    trainers = [run(tmp_path, get_peft_model(load(tmp_path), LoraConfig(r=2))) for _ in range(2)]
    plainly_saved(trainers[0].model, tmp_path / "exported")
    for trainer in trainers:
        trainer.save_model()
    assert all(AutoPeftModel.from_pretrained(folder) for folder in (tmp_path, tmp_path / "exported"))
