import errno
import json
import multiprocessing
import random
import shutil
import time
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, TrainerCallback

from hf_flashdp.spending import files, storage
from tests.helpers import make_trainer, records, tiny, true_epsilon


class Crash(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_begin(self, args, state, control, **kwargs):
        if state.global_step == self.step:
            raise KeyboardInterrupt


def trainer_for(folder, privacy=None, size=12, model=None, callbacks=(), **args):
    args = {"max_steps": 7, "save_strategy": "steps", "save_steps": 2, "optim": "adamw_torch", **args}
    privacy = {"noise_multiplier": 2.0, "insecure_seed": 0, **(privacy or {})}
    return make_trainer(folder, model or tiny(resid_pdrop=0.1), records([6] * size), privacy, args, callbacks=callbacks)


def crashed(folder, step, privacy=None, **args):
    with pytest.raises(KeyboardInterrupt):
        trainer_for(folder, privacy, callbacks=[Crash(step)], **args).train()


def resumed(folder, checkpoint=True, privacy=None, **args):
    trainer = trainer_for(folder, privacy, **args)
    trainer.train(resume_from_checkpoint=checkpoint)
    return trainer


def steps_on_disk(folder):
    (run,) = storage.read_runs(folder).values()
    return run.steps_taken


TARGET = {"noise_multiplier": None, "target_epsilon": 4.0}


@pytest.mark.parametrize("step", [3, 5, 6], ids=["mid-epoch", "an unreleased step lost", "at an epoch's end"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, step):
    whole = resumed(tmp_path / "whole", None, TARGET)
    crashed(tmp_path / "broken", step, TARGET)
    trainer = resumed(tmp_path / "broken", True, TARGET, restore_callback_states_from_checkpoint=True)
    assert trainer.privacy_report() == whole.privacy_report()
    assert torch.equal(trainer.model.lm_head.weight, whole.model.lm_head.weight)


@pytest.mark.parametrize("elsewhere", [False, True], ids=["same folder", "new output_dir"])
def test_released_steps_are_charged_again_when_repeated(tmp_path, elsewhere):
    crashed(tmp_path, 5, logging_steps=1)
    report = resumed(tmp_path / "new" if elsewhere else tmp_path, tmp_path / "checkpoint-2").privacy_report()
    assert report.steps == 5 + 5 and report.epsilon >= true_epsilon([(2.0, 1 / 3, 10)], 1e-5)


def test_repeated_steps_still_end_within_the_target(tmp_path):
    crashed(tmp_path, 3, TARGET, logging_steps=1)
    trainer = resumed(tmp_path, True, TARGET)
    report = trainer.privacy_report()
    history = [tuple(entry.values()) for entry in report.history]
    assert (trainer.state.global_step, report.steps) == (7, 8)
    assert 0.97 * 4 < true_epsilon(history, 1e-5) <= report.epsilon <= 4
    with pytest.raises(ValueError, match="budget allows no step"):
        resumed(tmp_path, tmp_path / "checkpoint-2", TARGET)


def test_the_count_is_on_disk_before_each_release(tmp_path):
    counts = []

    class Watch(TrainerCallback):
        def on_log(self, args, state, control, **kwargs):
            counts.append((state.global_step, steps_on_disk(tmp_path)))

    trainer_for(tmp_path, callbacks=[Watch()], logging_steps=3, save_strategy="no").train()
    assert counts == [(3, 3), (6, 6), (7, 7)]


def test_a_moved_checkpoint_resumes_from_its_own_count_and_says_so(tmp_path, capsys):
    crashed(tmp_path / "run", 5, {"log_raw_train_metrics": True})
    moved = shutil.copytree(tmp_path / "run/checkpoint-2", tmp_path / "other/checkpoint-2")
    report = resumed(tmp_path / "new", moved, {"insecure_seed": None}).privacy_report()
    assert report.steps == 7 and "its own count" in capsys.readouterr().err
    assert report.insecure_seed and report.log_raw_train_metrics


@pytest.mark.parametrize(
    ("change", "then"),
    [
        ({"size": 20}, (2.0, 0.2)),
        ({"per_device_train_batch_size": 3}, (2.0, 0.5)),
        ({"privacy": {"noise_multiplier": 1.0}}, (1.0, 1 / 3)),
    ],
    ids=["dataset size", "batch", "sigma"],
)
def test_changed_settings_are_composed(tmp_path, change, then):
    crashed(tmp_path, 4)
    report = resumed(tmp_path, **change).privacy_report()
    assert 1 <= report.epsilon / true_epsilon([(2.0, 1 / 3, 4), (*then, 3)], 1e-5) < 1.03


def test_a_resume_that_takes_no_step_states_the_settings_that_were_used(tmp_path):
    (first := trainer_for(tmp_path, max_steps=2)).train()
    others = {"clipping": "flat", "per_sample_max_grad_norm": 5.0, "log_private_loss": True, "target_epsilon": 50}
    for steps in (2, 4):
        trainer = trainer_for(tmp_path, others, size=16, max_steps=steps)
        trainer.train(resume_from_checkpoint=True)
        report = trainer.privacy_report()
        assert (
            report == first.privacy_report() if steps == 2 else (report.clipping, report.dataset_size) == ("flat", 16)
        )


def edit(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "is missing.*Restore"),
        (lambda path: path.write_text(path.read_text()[:50]), "is damaged.*Restore"),
        (lambda path: path.write_text("[]"), "is damaged"),
        (lambda path: path.write_bytes(b"\xff\x00"), "is damaged"),
        (edit(steps=0), "is damaged"),
        (edit(noise_multiplier=9.0), "is damaged"),
        (edit(steps=0, history=[]), "history of 0 steps"),
        (edit(format_version=5), "newer.*Upgrade"),
        (edit(unit="a user"), "cannot be combined"),
        (edit(layout="a pipeline of 2 stages"), "Launch it as before"),
        (lambda path: (path.parent.parent / storage.LEDGER_NAME).write_text("{"), "privacy_ledger.json is damaged"),
    ],
)
def test_a_checkpoint_whose_spending_is_in_doubt_is_refused(tmp_path, damage, message):
    crashed(tmp_path, 2)
    damage(tmp_path / "checkpoint-2/privacy.json")
    with pytest.raises(ValueError, match=message):
        resumed(tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_stored_format_opens_and_resumes(tmp_path, version):
    crashed(tmp_path, 2)
    hashes = storage.read_statement(tmp_path / "checkpoint-2").weights  # the stored file's are another machine's
    for name, folder in ((storage.REPORT_NAME, tmp_path / "checkpoint-2"), (storage.LEDGER_NAME, tmp_path)):
        shutil.copy(Path(__file__).parent / f"format_{version}" / name, folder)
    if version >= 3:
        edit(**{"weights" if version == 3 else "files": hashes})(tmp_path / "checkpoint-2" / storage.REPORT_NAME)
    assert resumed(tmp_path).privacy_report().history == [{"noise_multiplier": 2.0, "sampling_rate": 1 / 3, "steps": 8}]


def test_a_full_disk_during_a_save_loses_nothing(tmp_path, monkeypatch):
    save = torch.save

    def until_full(value, path):
        if str(path).endswith("checkpoint-4/optimizer.pt"):
            raise OSError(errno.ENOSPC, "No space left on device")
        save(value, path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(torch, "save", until_full)
        trainer_for(tmp_path, save_total_limit=1).train()
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["checkpoint-2"]
    assert resumed(tmp_path, save_total_limit=1).privacy_report().steps == 4 + 5


def test_nothing_is_released_if_the_count_cannot_be_written(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "flush_to_disk", full)
    trainer = trainer_for(tmp_path, logging_steps=1)
    with pytest.raises(OSError, match="No space"):
        trainer.train()
    assert trainer.state.log_history == [] and list(tmp_path.iterdir()) == []


def test_a_model_that_carries_a_report_is_said_to_add_up(tmp_path, capsys):
    first = resumed(tmp_path / "first", None)
    first.save_model()
    second = resumed(tmp_path / "second", None, model=AutoModelForCausalLM.from_pretrained(tmp_path / "first"))
    assert "adds up" in capsys.readouterr().err and "adds up" in str(second.privacy_report())
    assert second.privacy_report().starting_model_epsilon == first.privacy_report().epsilon


def run_until_killed(folder, released):
    class Count(TrainerCallback):
        def on_log(self, args, state, control, **kwargs):
            released.value += 1

    args = {"max_steps": 10**4, "logging_steps": 1, "save_steps": 1, "save_total_limit": 1, "callbacks": [Count()]}
    resumed(folder, any(folder.glob("checkpoint-*")), size=4, **args)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_and_never_undercounts(tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hf_flashdp.trainer", "tests.helpers"])
    released, moments = context.Value("i", 0, lock=False), random.Random(0)
    for _ in range(12):  # most of this run's time goes on saving
        process, goal = context.Process(target=run_until_killed, args=(tmp_path, released)), released.value + 2
        process.start()
        while released.value < goal:
            assert process.is_alive()
            time.sleep(0.005)
        time.sleep(moments.random() / 5)
        process.kill()
        process.join()
        assert steps_on_disk(tmp_path) >= released.value


def test_without_the_ledger_a_later_checkpoint_is_still_charged(tmp_path):
    crashed(tmp_path, 5)
    (tmp_path / storage.LEDGER_NAME).unlink()
    statement = tmp_path / "checkpoint-4" / storage.REPORT_NAME
    text = statement.read_text()
    statement.write_text(text[:100])
    with pytest.raises(ValueError, match="already spent is unknown"):
        resumed(tmp_path, tmp_path / "checkpoint-2")
    statement.write_text(text)
    assert resumed(tmp_path, tmp_path / "checkpoint-2").privacy_report().steps == 4 + 5
