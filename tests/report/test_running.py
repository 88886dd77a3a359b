from unittest import mock

from hf_flashdp.core import accounting
from tests.helpers import make_trainer, records, tiny, true_epsilon


def logged(trainer, key):
    return {entry["step"]: entry[key] for entry in trainer.state.log_history if "learning_rate" in entry}


def test_each_logged_epsilon_is_just_above_the_truth_and_the_last_is_the_reports(tmp_path):
    model, data = tiny(num_hidden_layers=1), records([3] * 40)
    make_trainer(tmp_path / "first", model, data, {"noise_multiplier": 2.0}, {"max_steps": 3}).train()
    args = {"max_steps": 5, "logging_steps": 1}
    trainer = make_trainer(tmp_path / "second", model, data, {"noise_multiplier": 1.0}, args)
    with mock.patch.object(accounting, "bound", wraps=accounting.bound) as bound:
        trainer.train()
    report = trainer.privacy_report()
    for key, earlier in (("epsilon", []), ("total_epsilon", [(2.0, report.sampling_rate, 3)])):
        assert logged(trainer, key)[5] == getattr(report, key)
        for step, epsilon in logged(trainer, key).items():
            assert 1 <= epsilon / true_epsilon([*earlier, (1.0, report.sampling_rate, step)], report.delta, 1e-3) < 1.03
    asked = {
        steps for call in bound.call_args_list for sigma, _, steps in accounting.merged(call.args[0]) if sigma == 1
    }
    assert asked == {5}


def test_after_a_resume_the_log_counts_the_steps_that_were_repeated(tmp_path):
    def trainer_for(steps):
        args = {"max_steps": steps, "logging_steps": 1, "save_strategy": "steps", "save_steps": 1}
        return make_trainer(tmp_path, tiny(num_hidden_layers=1), records([3] * 40), {"noise_multiplier": 1.0}, args)

    trainer_for(3).train()
    (trainer := trainer_for(4)).train(resume_from_checkpoint=tmp_path / "checkpoint-1")
    report = trainer.privacy_report()
    assert (
        1 <= logged(trainer, "epsilon")[2] / true_epsilon([(1.0, report.sampling_rate, 4)], report.delta, 1e-3) < 1.03
    )
