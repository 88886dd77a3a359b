"""One run owns a folder, and a statement is tied to its weights."""

import hashlib
import json
import subprocess
import sys

import peft
import pytest
from transformers import AutoModelForCausalLM

from hf_flashdp.spending import lineage, reader
from tests.helpers import make_trainer, records, tiny, true_epsilon

HOLD = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"


def report_of(folder, model):
    return reader.covering(folder, lineage.history_of(str(folder), model)).figures


def trained(folder, model=None, sigma=2.0, resume=None, **args):
    trainer = make_trainer(folder, model, records([5] * 8), {"noise_multiplier": sigma}, {"max_steps": 2, **args})
    trainer.train(resume)
    return trainer


def test_a_folder_in_use_is_refused_nothing_is_lost_and_a_kill_frees_it(tmp_path):
    folder = tmp_path / "run"
    first = trained(folder)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, folder / "_run.lock"], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match=r"Another private run is using.*its own output_dir"):
            trained(folder)
        with pytest.raises(ValueError, match="This model has been saved in"):
            first.save_model()
        other.kill()
    assert len(list(tmp_path.glob("run-*/model.safetensors"))) == 1 and not (folder / "model.safetensors").exists()
    trained(folder).save_model()
    assert not (folder / "_run.lock").exists()


def test_a_statement_has_its_weights_hash_and_other_weights_get_no_epsilon(tmp_path):
    trained(tmp_path, save_strategy="steps").save_model()
    digest = hashlib.sha256((tmp_path / "model.safetensors").read_bytes()).hexdigest()
    assert json.loads((tmp_path / "privacy.json").read_text())["weights"] == {"model.safetensors": digest}
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert report_of(tmp_path, model).total_epsilon > 0
    model.lm_head.weight.data += 1  # as training without privacy would
    for folder in (tmp_path, tmp_path / "checkpoint-2"):
        model.save_pretrained(folder)
    assert report_of(tmp_path, AutoModelForCausalLM.from_pretrained(tmp_path)).total_epsilon is None
    with pytest.raises(ValueError, match="are not those that its privacy"):
        trained(tmp_path, resume=True, max_steps=3)


def test_an_adapters_epsilon_covers_a_base_that_was_trained_further_in_place(tmp_path):
    base, adapter = tmp_path / "base", tmp_path / "adapter"
    trained(base, tiny("llama")).save_model()
    lora = peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), peft.LoraConfig(task_type="CAUSAL_LM"))
    trained(adapter, lora).save_model()
    trained(base, AutoModelForCausalLM.from_pretrained(base), 0.7).save_model()
    total = report_of(adapter, peft.AutoPeftModelForCausalLM.from_pretrained(adapter)).total_epsilon
    assert 1 <= total / true_epsilon([(2.0, 0.5, 4), (0.7, 0.5, 2)], 1e-5) < 1.03


def test_resuming_takes_the_last_runs_whole_checkpoint(tmp_path):
    trained(tmp_path, sigma=3.0, max_steps=4, save_strategy="steps", save_steps=4)
    trained(tmp_path, sigma=5.0, save_strategy="steps")
    (tmp_path / "checkpoint-3").mkdir(), (tmp_path / "checkpoint-3/checkpoint-is-incomplete.txt").touch()
    report = trained(tmp_path, sigma=5.0, resume=True, max_steps=5).privacy_report()
    assert report.history == [{"noise_multiplier": 5.0, "sampling_rate": 0.5, "steps": 5}]
    trained(tmp_path, sigma=7.0)
    with pytest.raises(ValueError, match=r"left no checkpoint.*set it to .*checkpoint-2"):
        trained(tmp_path, resume=True)


def test_the_best_checkpoint_is_charged_for_the_steps_that_chose_it(tmp_path):
    args = {"max_steps": 3, "eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    args |= {"load_best_model_at_end": True, "save_total_limit": 1, "learning_rate": 0}
    trainer = make_trainer(
        tmp_path, None, records([5] * 8), {"noise_multiplier": 2.0}, args, eval_dataset=records([5], 1)
    )
    trainer.train()
    report = report_of(best := tmp_path / "checkpoint-1", AutoModelForCausalLM.from_pretrained(best))
    assert report.total_epsilon == trainer.privacy_report().total_epsilon and report.steps == 3


def test_a_part_of_a_loaded_model_brings_its_history(tmp_path):
    (first := trained(tmp_path, tiny("llama"))).save_model()
    model = tiny("llama")
    model.model.layers[0] = AutoModelForCausalLM.from_pretrained(tmp_path).model.layers[0]
    assert make_trainer(tmp_path / "next", model).privacy_report().total_epsilon == first.privacy_report().epsilon
