"""A run can be watched, and stopped without losing a step."""

import json
import signal
import sys
import types

import pytest
from transformers import TrainerCallback

from tests.helpers import launch, make_trainer, records

NOISED = {"noise_multiplier": 2.0}
SAVING = {"max_steps": 4, "save_strategy": "steps", "save_steps": 100}


class Signals(TrainerCallback):
    """Sends them to this process during the second step."""

    def __init__(self, *numbers):
        self.numbers = numbers

    def on_step_begin(self, args, state, control, **kwargs):
        for number in self.numbers if state.global_step == 1 else ():
            signal.raise_signal(number)


@pytest.fixture
def handler():
    """The program's own, for both signals."""

    def stop(*_):
        raise InterruptedError

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    yield stop
    assert all(signal.signal(number, earlier) is stop for number, earlier in before.items())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_a_checkpoint_from_which_no_step_is_lost(tmp_path, handler, capsys, number):
    with pytest.raises(InterruptedError):
        make_trainer(tmp_path, None, None, NOISED, SAVING, callbacks=[Signals(number)]).train()
    assert (tmp_path / "checkpoint-2/privacy.json").is_file() and "resume_from_checkpoint" in capsys.readouterr().err
    trainer = make_trainer(tmp_path, None, None, NOISED, SAVING)
    trainer.train(resume_from_checkpoint=True)
    assert trainer.privacy_report().steps == 4


@pytest.mark.parametrize(("count", "strategy"), [(2, "steps"), (1, "no")], ids=["twice", "no checkpoints"])
def test_a_signal_can_act_at_once(tmp_path, handler, count, strategy):
    args, signals = SAVING | {"save_strategy": strategy}, Signals(*[signal.SIGINT] * count)
    trainer = make_trainer(tmp_path, None, None, NOISED, args, callbacks=[signals])
    with pytest.raises(InterruptedError):
        trainer.train()
    assert trainer.state.global_step == 1 and not list(tmp_path.glob("checkpoint-*"))


@pytest.mark.slow
def test_a_signal_to_one_process_stops_all_after_the_same_step(tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import os, signal\nfrom tests.trainer.test_watching import *\n"
        "signals = Signals(*[signal.SIGTERM] * int(os.environ['RANK']))\n"
        f"make_trainer({str(tmp_path)!r}, None, records([5] * 16), NOISED, SAVING, callbacks=[signals]).train()\n"
    )
    status, output = launch(script)
    assert status and [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-2"], output
    assert json.loads((tmp_path / "checkpoint-2/privacy.json").read_text())["steps"] == 2


@pytest.mark.parametrize("strategy", ["no", "steps"])
def test_the_notebooks_table_has_epsilon_and_the_private_loss(tmp_path, monkeypatch, strategy):
    display = types.SimpleNamespace(HTML=str, display=lambda *_, **__: types.SimpleNamespace(update=pages.append))
    pages = []
    with monkeypatch.context() as patch:  # the tests do not need IPython
        patch.setitem(sys.modules, "IPython", types.SimpleNamespace(display=display))
        patch.setitem(sys.modules, "IPython.display", display)
        from transformers.utils import notebook
    monkeypatch.setattr(notebook, "disp", display)
    args = {"max_steps": 2, "logging_steps": 1, "eval_strategy": strategy}
    more = {"callbacks": [notebook.NotebookProgressCallback], "eval_dataset": records([6], seed=1)}
    trainer = make_trainer(tmp_path, None, None, NOISED | {"log_private_loss": True}, args, **more)
    trainer.train()
    last = [log for log in trainer.state.log_history if "private_loss" in log][-1]
    assert "<th>Epsilon</th>" in pages[-1] and f"<td>{last['private_loss']:.6f}</td>" in pages[-1]
    assert "<th></th>" not in pages[-1] and "Runtime" not in pages[-1]
    shown = []
    trainer.privacy_report()._repr_pretty_(types.SimpleNamespace(text=shown.append), False)
    assert "differential privacy" in shown[0]


def test_an_evaluation_before_training_writes_its_events_to_output_dir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_trainer("mine", args={"report_to": "tensorboard"}).evaluate(records([6], seed=1))
    assert {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("events.out.*")} == {"mine"}
