"""Private training in the user's own loop."""

import copy
import itertools
import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModelForCausalLM

from hf_flashdp import PrivacyArguments, PrivateRun
from tests.helpers import ROOT, assert_same, launch, make_trainer, own_loss, records, reference, tiny, true_epsilon

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0|insecure_seed is|log_raw_train")
DATA = records([9, 4, 12, 7] * 3)
TABLE = TensorDataset(torch.randn(12, 5, generator=torch.Generator().manual_seed(0)), torch.arange(12) % 2)


def run_of(model, data=DATA, privacy=None, **keywords):
    privacy = PrivacyArguments(**{"noise_multiplier": 1.0, "insecure_seed": 0} | (privacy or {}))
    return PrivateRun(model, data, privacy, **{"batch_size": 4, "steps": 5} | keywords)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 2))


def table_loss(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1])


def table_reference():
    return reference(network(), range(12), 1.0, loss=lambda model, n: table_loss(model, TABLE[n : n + 1]))


def first_sum(model, data, **keywords):
    with run_of(model, data, {"noise_multiplier": 0}, batch_size=len(data), steps=1, **keywords) as run:
        next(iter(run))
    return {name: len(data) * p.grad.double() for name, p in model.named_parameters() if p.requires_grad}


def test_it_takes_the_steps_that_dptrainer_takes_noise_included(tmp_path):
    trainer = make_trainer(tmp_path, None, DATA, {"noise_multiplier": 1.0, "insecure_seed": 0}, {"max_steps": 5})
    trainer.train()
    model = tiny().to(trainer.args.device)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with run_of(model) as run:
        for _ in run:
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), trainer.model.state_dict())
    assert run.privacy_report() == trainer.privacy_report()


def test_tuple_batches_and_an_own_loss_match_autograd():
    assert_same(first_sum(network(), TABLE, compute_loss=table_loss), table_reference())


def test_per_example_loss_shares_a_pass(capsys):
    rows, loss = [{"input": x, "labels": y} for x, y in TABLE], nn.CrossEntropyLoss(reduction="none")
    assert_same(first_sum(network(), rows, per_example_loss=loss), table_reference())
    assert "records go in batches" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "tolerance"),
    [({"mixed_precision": "bf16"}, 0.05), ({"mixed_precision": "fp16"}, 0.01), ({"num_workers": 1}, 1e-4)],
    ids=str,
)
def test_precisions_and_workers_match_autograd(keywords, tolerance):
    assert_same(first_sum(tiny(), DATA, **keywords), reference(tiny(), DATA, 1.0), tolerance)


def test_leaving_early_charges_the_steps_that_were_taken(tmp_path):
    with run_of(model := tiny(), output_dir=tmp_path, steps=50) as run:
        for step in itertools.islice(run, 3):
            (stored,) = json.loads((tmp_path / "privacy_ledger.json").read_text())["runs"].values()
            assert stored["steps"] == step
    assert 1 <= run.privacy_report().epsilon / true_epsilon([(1.0, 1 / 3, 3)], 1e-5) < 1.03
    own_loss(model, DATA[0]).backward()  # it is an ordinary model again


def test_a_backward_pass_left_over_from_the_old_loop_is_an_error_and_adds_nothing():
    with run_of(model := tiny()) as run:
        next(iter(run))
        before = model.lm_head.weight.grad.clone()
        with pytest.raises(ValueError, match=r"Remove the call of backward\(\)"):
            own_loss(model, DATA[0]).backward()
        assert torch.equal(model.lm_head.weight.grad, before)


def test_a_trainable_parameter_outside_the_model_is_refused_until_it_is_frozen():
    scale = nn.Parameter(torch.ones(()))
    keywords = {"compute_loss": lambda model, batch: scale * table_loss(model, batch)}
    with pytest.raises(ValueError, match=r"not the model's.*requires_grad_\(False\)"):
        first_sum(network(), TABLE, **keywords)
    assert scale.grad is None
    scale.requires_grad_(False)
    assert_same(first_sum(network(), TABLE, **keywords), table_reference())


@pytest.mark.parametrize("is_adapter", [False, True])
def test_what_is_saved_and_a_second_run_on_the_same_object_carry_the_total(tmp_path, is_adapter):
    model = get_peft_model(tiny("llama"), LoraConfig(r=2, task_type="CAUSAL_LM")) if is_adapter else tiny()
    for _ in range(2):  # a cell that is run twice
        with run_of(model, steps=2) as run:
            assert list(run) == [1, 2]
    run.save_model(tmp_path)
    total = json.loads((tmp_path / "privacy.json").read_text())["total_epsilon"]
    assert 1 <= total / true_epsilon([(1.0, 1 / 3, 4)], 1e-5) < 1.03
    if not is_adapter:
        assert run_of(AutoModelForCausalLM.from_pretrained(tmp_path)).privacy_report().total_epsilon == total


def test_a_privately_trained_teacher_is_counted_and_keeps_nothing():
    def distil(model, batch):
        return functional.mse_loss(model(batch[0]), teacher(batch[0]))

    with run_of(teacher := network(), TABLE, compute_loss=table_loss, steps=2) as first:
        list(first)
    teacher.requires_grad_(False).seen = []
    teacher.register_forward_hook(lambda module, inputs, _: module.seen.append(inputs[0]))
    with run_of(network(), TABLE, compute_loss=distil, steps=3) as run:
        list(run)
    assert 1 <= run.privacy_report().total_epsilon / true_epsilon([(1.0, 1 / 3, 5)], 1e-5) < 1.03 and not teacher.seen


def distilling(teacher):
    def loss(model, batch):
        with torch.no_grad():
            wanted = teacher(batch[0])
        return functional.mse_loss(model(batch[0]), wanted)

    return loss


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_teacher_is_counted(in_place):
    with run_of(teacher := network(), TABLE, compute_loss=table_loss, steps=2) as first:
        list(first)
    compiled = teacher.compile(backend="eager") or teacher if in_place else torch.compile(teacher, backend="eager")
    with run_of(network(), TABLE, compute_loss=distilling(compiled), steps=3) as run:
        list(run)
    assert 1 <= run.privacy_report().total_epsilon / true_epsilon([(1.0, 1 / 3, 5)], 1e-5) < 1.03


def test_a_teacher_that_goes_on_learning_is_counted_as_it_was_at_each_step():
    with (
        run_of(teacher := network(), TABLE, compute_loss=table_loss) as first,
        run_of(network(), TABLE, compute_loss=distilling(teacher)) as second,
    ):
        list(zip(first, second, strict=True))
    assert 1 <= second.privacy_report().total_epsilon / true_epsilon([(1.0, 1 / 3, 10)], 1e-5) < 1.03


class Student(nn.Module):
    """Its teacher is no submodule, so that it is neither trained nor saved."""

    def __init__(self, teach):
        super().__init__()
        self.body, self.teach = network(), teach

    def forward(self, features):
        return {"loss": self.teach(self.body, [features])}


@pytest.mark.parametrize("vouched", [False, True])
def test_a_teacher_that_the_model_itself_calls_is_counted(vouched):
    with run_of(teacher := network(), TABLE, compute_loss=table_loss, steps=2) as first:
        list(first)
    rows = [{"features": features} for features, _ in TABLE]
    with run_of(Student(distilling(teacher)), rows, {"records_are_independent": vouched}, steps=3) as run:
        list(run)
    assert 1 <= run.privacy_report().total_epsilon / true_epsilon([(1.0, 1 / 3, 5)], 1e-5) < 1.03


def test_a_teacher_that_other_processes_could_miss_is_refused_and_is_counted_if_added_first(monkeypatch):
    with run_of(teacher := tiny(), steps=2) as first:
        list(first)
    monkeypatch.setattr("hf_flashdp.run.checked_clipper.world", SimpleNamespace(size=lambda: 2, gather=lambda x: [x]))

    def add_hook(model):
        model.register_forward_pre_hook(lambda *_: teacher(torch.tensor([[1]])) and None)
        return model

    with pytest.raises(ValueError, match="before the run begins"), run_of(model := tiny()) as run:
        for _ in run:
            add_hook(model)
    with run_of(add_hook(tiny()), steps=3) as run:
        list(run)
    assert 1 <= run.privacy_report().total_epsilon / true_epsilon([(1.0, 1 / 3, 5)], 1e-5) < 1.03


def test_a_loop_of_ones_own_claims_no_private_evaluation(capsys):
    with run_of(tiny(), privacy={"private_eval_epsilon": 1.0}, steps=1) as run:
        list(run)
    assert "outside the guarantee" in capsys.readouterr().err
    assert run.privacy_report().eval_epsilon is None


def test_a_teacher_that_the_model_itself_calls_carries_nothing_from_record_to_record():
    teacher, held = network().requires_grad_(False), []
    teacher.seen = []
    teacher.register_forward_hook(lambda module, inputs, _: module.seen.append(inputs[0]))

    def teach(body, batch):
        held.append(len(teacher.seen))
        return distilling(teacher)(nn.Sequential(body), batch)  # a new wrapper of its own layers, as a slice is

    with run_of(Student(teach), [{"features": features} for features, _ in TABLE], steps=3) as run:
        teacher.seen.clear(), held.clear()  # of the check's made-up records
        list(run)
    assert not teacher.seen and set(held) == {0}


def test_a_teacher_cannot_take_the_total_past_its_cap(tmp_path):
    with run_of(teacher := network(), TABLE, compute_loss=table_loss, steps=2) as first:
        list(first)
    first.save_model(tmp_path)
    privacy, student = {"noise_multiplier": None, "max_total_epsilon": 8}, network()
    with (
        run_of(student, TABLE, privacy, compute_loss=distilling(teacher)) as run,
        pytest.raises(ValueError, match=r"above max_total_epsilon=8\. .* earlier_runs"),
    ):
        list(run)
    assert run.privacy_report().steps == 0
    assert not any(weight.grad is not None and weight.grad.any() for weight in student.parameters())

    with run_of(student, TABLE, privacy | {"earlier_runs": [str(tmp_path)]}, compute_loss=distilling(teacher)) as run:
        list(run)
    report = run.privacy_report()
    assert 7.7 < true_epsilon([(1.0, 1 / 3, 2), (report.noise_multiplier, 1 / 3, 5)], 1e-5) <= report.total_epsilon <= 8


def test_a_teacher_that_goes_on_learning_needs_room_under_the_cap():
    def total(sigma):
        privacy = {"noise_multiplier": sigma, "max_total_epsilon": 7}
        with (
            run_of(teacher := network(), TABLE, compute_loss=table_loss) as first,
            run_of(network(), TABLE, privacy, compute_loss=distilling(teacher)) as second,
        ):
            list(zip(first, second, strict=True))
        return second.privacy_report().total_epsilon

    with pytest.raises(ValueError, match=r"still being trained.* higher noise_multiplier"):
        total(1.0)
    assert true_epsilon([(1.0, 1 / 3, 5), (2.0, 1 / 3, 5)], 1e-5) <= total(2.0) <= 7


def test_a_run_that_is_entered_again_still_fits_its_cap():
    run = run_of(network(), TABLE, {"noise_multiplier": None, "max_total_epsilon": 8}, compute_loss=table_loss)
    with run:
        next(iter(run))
    with run:
        list(run)
    assert run.privacy_report().steps == 5 and 7.9 < run.privacy_report().total_epsilon <= 8


def trained(folder, stop=None, resume=None, **privacy):
    model = tiny(resid_pdrop=0.1)
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    keywords = {"output_dir": folder, "checkpointed": {"optimizer": optimizer}, "resume_from_checkpoint": resume}
    with run_of(model, privacy={"clipping": "adaptive", **privacy}, **keywords) as run:
        for step in run:
            optimizer.step()
            if step == 2:
                run.save_checkpoint()
            if step == stop:
                break
    return model, run


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    whole, whole_run = trained(tmp_path / "whole")
    trained(tmp_path / "broken", stop=2)
    model, run = trained(tmp_path / "broken", resume=True)
    torch.testing.assert_close(model.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert run.privacy_report() == whole_run.privacy_report() and (len(run), run.global_step) == (3, 5)


def test_steps_after_the_checkpoint_stay_charged_and_the_target_holds(tmp_path):
    target = {"noise_multiplier": None, "target_epsilon": 4.0}
    trained(tmp_path, stop=3, **target)
    report = trained(tmp_path, resume=True, **target)[1].privacy_report()
    assert report.steps == 6 and 3.85 < true_epsilon([tuple(e.values()) for e in report.history], 1e-5) <= 4


def test_the_noised_loss_has_the_standard_deviation_that_is_logged():
    with run_of(network(), TABLE, {"log_private_loss": True}, compute_loss=table_loss, steps=150, batch_size=1) as run:
        logs = [run.take_logs() for _ in run]
    spread = torch.tensor([entry["private_loss"] for entry in logs]).std().item()
    assert spread == pytest.approx(logs[0]["private_loss_std"], rel=0.2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"epochs": 1}, "either steps= or epochs="),
        ({"steps": 0}, "steps must be a whole number"),
        ({"batch_size": 13}, "expected batch size, 13"),
        ({"data": DataLoader(DATA)}, r"Pass its \.dataset"),
        ({"data": TABLE}, "Pass compute_loss="),
        ({"mixed_precision": "fp8"}, "mixed_precision must be"),
        ({"resume_from_checkpoint": True}, "Pass output_dir="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_way_out(keywords, message):
    with pytest.raises(ValueError, match=message), run_of(tiny(), **keywords) as run:
        list(run)


def test_a_loop_outside_the_block_or_a_second_epoch_loop_is_an_error():
    run = run_of(tiny(), steps=1)
    with pytest.raises(RuntimeError, match="inside its block"):
        list(run)
    with run, pytest.raises(ValueError, match="give their number as epochs="):
        [list(run) for _ in range(2)]


def test_a_copy_between_steps_is_an_ordinary_model_that_carries_its_epsilon(tmp_path):
    with run_of(model := tiny()) as run:
        list(itertools.islice(run, 2))
        torch.save(model, tmp_path / "model.pt")
        copies = [copy.deepcopy(model), torch.optim.swa_utils.AveragedModel(model).module]
        spent = run.privacy_report().epsilon
        list(run)
    for other in (*copies, torch.load(tmp_path / "model.pt", weights_only=False)):
        own_loss(other, DATA[0]).backward()
        assert run_of(other).privacy_report().total_epsilon == spent


def test_the_example_in_the_manual_learns(tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S)
    monkeypatch.chdir(tmp_path)
    exec(next(block for block in blocks if "with PrivateRun" in block), names := {})
    right = names["model"](names["features"]).argmax(1) == names["dataset"].tensors[1]
    assert right.float().mean() > 0.7 and (tmp_path / "out/privacy.json").is_file()


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    code, output = launch(Path(__file__).with_name("worker.py"), tmp_path)
    assert code == 0, output
    model = tiny()
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    with run_of(model, privacy={"noise_multiplier": 0, "clipping": "adaptive"}, batch_size=2, steps=8) as run:
        for _ in run:
            optimizer.step()
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    torch.testing.assert_close(saved.state_dict(), model.state_dict())
    assert json.loads((tmp_path / "model/privacy.json").read_text())["history"] == run.privacy_report().history


def test_a_loop_under_no_grad_gets_its_gradients():
    with torch.no_grad():
        actual = first_sum(network(), TABLE, compute_loss=table_loss)
    assert_same(actual, table_reference())


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda *args: (table_loss(*args).backward(), table_loss(*args))[1], "Remove the call of backward"),
        (lambda *args: (table_loss(*args), None), "Return the loss alone"),
    ],
    ids=["backward", "tuple"],
)
def test_a_loss_that_is_left_over_from_the_old_loop_is_told_what_to_do(loss, message):
    with pytest.raises(ValueError, match=message):
        first_sum(network(), TABLE, compute_loss=loss)


@pytest.mark.parametrize("is_changed", [False, True])
def test_a_statement_says_if_the_weights_were_changed_after_the_run(tmp_path, capsys, is_changed):
    optimizer = torch.optim.SGD((model := tiny()).parameters(), 0.1)
    with run_of(model, steps=1) as run:
        [optimizer.step() for _ in run]
    if is_changed:
        own_loss(model, DATA[0]).backward(), optimizer.step()
    run.save_model(tmp_path)
    assert ("changed since the private run" in capsys.readouterr().err) == is_changed
    assert ("changed after the private run" in (tmp_path / "README.md").read_text()) == is_changed


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_loop_that_moves_no_weight_is_told_so(capsys, is_stale):
    model = network()
    optimizer = torch.optim.SGD((network() if is_stale else model).parameters(), 0.1)
    warm_up = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 5)
    with run_of(model, TABLE, compute_loss=table_loss) as run:
        for _ in run:
            optimizer.step()
            warm_up.step()
    assert capsys.readouterr().err.count("the weights have not changed") == is_stale


def test_a_generator_learns_through_a_private_critic_as_the_refusal_advises():
    critic, generator = network(), nn.Linear(3, 5)
    with run_of(critic, TABLE, compute_loss=table_loss) as run:
        next(iter(run))
        noised = critic[0].weight.grad.clone()
        with pytest.raises(ValueError, match=r"backward\(inputs=\)"):
            critic(generator(torch.ones(2, 3))).sum().backward()
        critic(generator(torch.ones(2, 3))).sum().backward(inputs=list(generator.parameters()))
    assert generator.weight.grad.any() and critic[0].weight.grad.equal(noised)


def test_it_gives_the_notices_that_dptrainer_gives_in_its_own_terms(capsys):
    rows = TensorDataset(torch.zeros(5000, 5), torch.zeros(5000, dtype=torch.long))
    with run_of(network(), rows, {"noise_multiplier": 9.0}, compute_loss=table_loss):
        said = capsys.readouterr().err
    assert "class weights cancel" in said and "(through batch_size), steps=" in said
