"""A statement says when it no longer describes its weights, and counts what chose them."""

import json
import shutil

import numpy as np
import peft
import pytest
import torch
from transformers import (
    AutoModelForCausalLM,
    BertConfig,
    BertForMaskedLM,
    BertForSequenceClassification,
    Trainer,
    TrainingArguments,
)

from hf_flashdp import DPTrainer, PrivacyArguments, PrivateRun
from hf_flashdp.recipes.samples_file import statement_for
from hf_flashdp.spending import reader
from tests.helpers import make_trainer, records, tiny, training_arguments, true_epsilon

DATA = records([5] * 8)


def trained(folder, model=None, privacy=None, args=None, **more):
    privacy = privacy or {"noise_multiplier": 2.0}
    trainer = make_trainer(folder, model, DATA, privacy, {"max_steps": 2, **(args or {})}, **more)
    trainer.train()
    return trainer


def nudged(model):
    next(model.parameters()).data.mul_(1.1)  # which no version counter sees
    return model


def test_a_change_outside_a_run_is_stated_wherever_the_weights_go(tmp_path):
    trainer = trained(tmp_path / "run")
    trainer.save_model()
    assert not trainer.privacy_report().weights_changed
    for dtype in (torch.float32, torch.bfloat16):
        loaded = AutoModelForCausalLM.from_pretrained(tmp_path / "run", dtype=dtype)
        assert not trained(tmp_path / "next", loaded).privacy_report().weights_changed

    nudged(AutoModelForCausalLM.from_pretrained(tmp_path / "run")).save_pretrained(tmp_path / "plain")
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path / "plain")
    assert reader.checked(tmp_path / "plain").figures.weights_changed
    assert "were changed" in statement_for(str(tmp_path / "plain"), loaded)["statement"]
    assert trained(tmp_path / "next", loaded).privacy_report().weights_changed

    nudged(trainer.model)
    trainer.save_model()
    assert json.loads((tmp_path / "run/privacy.json").read_text())["weights_changed"]
    assert "were changed" in (tmp_path / "run/README.md").read_text()


def test_a_private_evaluation_after_the_run_does_not_hide_a_later_change(tmp_path):
    privacy = {"noise_multiplier": 2.0, "private_eval_epsilon": 1.0}
    trainer = trained(tmp_path, privacy=privacy, eval_dataset=records([5] * 4, 1))
    trainer.evaluate()
    assert not trainer.privacy_report().weights_changed
    nudged(trainer.model)
    assert trainer.privacy_report().weights_changed


def test_another_runs_card_is_set_aside_and_the_users_words_are_kept(tmp_path):
    args = TrainingArguments(tmp_path, max_steps=1, logging_steps=1, save_strategy="no", report_to=[], use_cpu=True)
    Trainer(tiny(), args, train_dataset=DATA).create_model_card(model_name="baseline")
    trained(tmp_path).save_model()
    assert "baseline" not in (tmp_path / "README.md").read_text()
    assert "baseline" in (tmp_path / "_previous-1/README.md").read_text()
    (tmp_path / "README.md").write_text("Données du café", encoding="utf-8")
    trainer = trained(tmp_path)
    trainer.save_model()
    assert "Données du café" in (tmp_path / "README.md").read_text(encoding="utf-8")
    trainer.create_model_card(model_name="ours")
    assert not reader.changed_files(tmp_path, reader.checked(tmp_path))
    trainer.save_model()
    assert "ours" in (tmp_path / "README.md").read_text(encoding="utf-8") and not (tmp_path / "_previous-2").exists()


def test_a_named_adapter_never_lies_under_another_runs_statement(tmp_path):
    tiny("llama").save_pretrained(tmp_path / "base")
    for name, sigma in (("clinic", 0.6), ("billing", 5.0)):
        base = AutoModelForCausalLM.from_pretrained(tmp_path / "base")
        adapter = peft.get_peft_model(base, peft.LoraConfig(task_type="CAUSAL_LM"), adapter_name=name)
        trained(tmp_path / name, adapter, {"noise_multiplier": sigma}).save_model(tmp_path / "adapters")
    for folder, name, sigma in ((".", "billing", 5.0), ("_previous-1", "clinic", 0.6)):
        statement = reader.checked(tmp_path / "adapters" / folder)
        assert f"{name}/adapter_model.safetensors" in statement.weights and statement.figures.noise_multiplier == sigma
    assert "hf-flashdp export" in (tmp_path / "adapters/README.md").read_text().partition("What is protected")[0]


def test_under_a_cap_a_cell_that_is_run_again_with_a_fresh_model_is_counted(tmp_path):
    privacy = {"noise_multiplier": 2.0, "max_total_epsilon": 1.05 * true_epsilon([(2.0, 0.5, 4)], 1e-5)}
    trained(tmp_path, privacy=privacy)
    assert trained(tmp_path, privacy=privacy).privacy_report().total_history[0]["steps"] == 4
    with pytest.raises(ValueError, match="a folder of its own"):
        trained(tmp_path, privacy=privacy)
    with pytest.raises(ValueError, match="above max_total_epsilon"):
        PrivateRun(tiny(), DATA, PrivacyArguments(**privacy), batch_size=4, steps=2, output_dir=tmp_path)
    assert trained(tmp_path / "other", privacy=privacy).privacy_report().steps == 2


def test_private_evaluation_on_training_rows_is_in_the_headline_and_under_the_cap(tmp_path):
    privacy = {"noise_multiplier": None, "max_total_epsilon": 4.0, "private_eval_epsilon": 2.0}
    trainer = trained(
        tmp_path, privacy=privacy, args={"eval_strategy": "steps", "eval_steps": 1}, eval_dataset=DATA[:4]
    )
    trainer.evaluate()
    report = trainer.privacy_report()
    steps = [tuple(entry.values()) for entry in report.total_history]
    assert report.training_evaluations == 3 and "3 private evaluations" in str(report)
    assert report.epsilon < true_epsilon(steps, 1e-5) <= report.total_epsilon <= 4
    held_out = trained(tmp_path / "other", privacy=privacy, eval_dataset=records([5] * 4, 1))
    held_out.evaluate()
    assert held_out.privacy_report().total_epsilon == held_out.privacy_report().epsilon


def test_a_continued_search_counts_its_trials_and_every_trials_checkpoint_states_them(tmp_path):
    def search(folder, trials, **privacy):
        args = {"max_steps": 2, "save_strategy": "steps", "save_steps": 2}
        trainer = DPTrainer(
            model_init=lambda: tiny(),
            args=training_arguments(tmp_path / folder, **args),
            train_dataset=DATA,
            eval_dataset=records([5], 1),
            privacy_args=PrivacyArguments(noise_multiplier=2.0, **privacy),
        )
        study = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "rates", "load_if_exists": True}
        best = trainer.hyperparameter_search(n_trials=trials, **study)
        assert trainer.privacy_report().total_epsilon
        return best

    search("run", 2)
    best = search("run", 1)
    stated = reader.checked(tmp_path / f"run/run-{best.run_id}/checkpoint-2").figures
    assert 1 <= stated.total_epsilon / true_epsilon([(2.0, 0.5, 6)], 1e-5) < 1.03
    with pytest.raises(ValueError, match="name it in earlier_runs"):
        search("elsewhere", 1)
    search("elsewhere", 1, earlier_runs=[str(tmp_path / "run")])


def test_a_loops_checkpoint_can_be_resumed_or_is_refused_at_once(tmp_path):
    def run(model, rate, **more):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        optimizer.param_groups[0]["lr"] = rate
        settings = {"batch_size": 4, "steps": 2, "output_dir": tmp_path, "checkpointed": {"optimizer": optimizer}}
        return PrivateRun(model, DATA, PrivacyArguments(noise_multiplier=2.0), **settings, **more)

    with pytest.raises(ValueError, match="only tensors and plain values"):
        run(tiny(), PrivacyArguments(target_epsilon=1)).save_checkpoint()
    assert not list(tmp_path.iterdir())
    with run(tiny(), np.cos(0.5)) as first:
        next(iter(first))
        first.save_checkpoint()
    assert run(tiny(), 0.1, resume_from_checkpoint=True).global_step == 1


def test_a_new_head_is_no_change_until_it_is_saved_outside_a_run_and_nor_is_a_users_backup(tmp_path):
    config = BertConfig(vocab_size=67, hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8)
    trained(tmp_path / "base", BertForMaskedLM(config)).save_model()
    shutil.copy(tmp_path / "base/model.safetensors", tmp_path / "base/model.safetensors.bak")
    model = BertForSequenceClassification.from_pretrained(tmp_path / "base")
    report = make_trainer(tmp_path / "next", model, [row | {"labels": 1} for row in DATA]).privacy_report()
    assert report.total_epsilon and not report.weights_changed
    model.save_pretrained(tmp_path / "head")
    peft.get_peft_model(model, peft.LoraConfig()).save_pretrained(tmp_path / "adapter")
    assert all(reader.checked(tmp_path / name).figures.weights_changed for name in ("head", "adapter"))
