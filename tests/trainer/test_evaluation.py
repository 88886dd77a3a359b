"""Training rows are never evaluated raw, and private held-out data only with noise."""

import json

import datasets
import numpy as np
import pytest
import torch
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    EarlyStoppingCallback,
)

from hf_flashdp.core.draws import Records
from hf_flashdp.core.evaluation import noised_means
from hf_flashdp.core.ledger import Charge, Ledger
from hf_flashdp.core.randomness import Secret
from hf_flashdp.core.units import Units
from hf_flashdp.parallel.layout import Layout
from hf_flashdp.trainer.overlap import Overlap, Shared
from tests.helpers import make_trainer, own_loss, records, tiny, true_epsilon

TRAIN, HELD_OUT = records([6] * 20), records([7, 5, 9, 4], seed=1)
TABLE = datasets.Dataset.from_list(TRAIN)
SHIFTED = TABLE.with_transform(lambda rows: {"tokens": [[token + 1 for token in row] for row in rows["input_ids"]]})
PRIVATE = {"noise_multiplier": 1.0, "private_eval_epsilon": 2.0}


class Augmented(torch.utils.data.Dataset):
    def __len__(self):
        return 20

    def __getitem__(self, index):
        return {"pixel_values": torch.full((3, 2), index) + torch.rand(3, 2), "labels": index % 2}


def padded(row):
    return {"input_ids": [0, 0, *row["input_ids"]], "attention_mask": [0, 0, *[1] * 6], "labels": [-100] * 8}


@pytest.mark.parametrize(
    ("training", "copy"),
    [
        (TRAIN, [{key: np.array(value, np.int32) for key, value in row.items()} for row in TRAIN[:3]]),
        (TRAIN, [padded(row) for row in TRAIN[:3]]),
        (TRAIN, TRAIN[:3] + records([6] * 100, seed=2)),
        (TRAIN, TRAIN[:1] + HELD_OUT),
        (TABLE, TABLE.shuffle(seed=0).select(range(3)).add_column("note", list("abc")).with_format("numpy")),
        (TABLE, TABLE.to_iterable_dataset()),
        (TABLE.with_transform(lambda rows: {"input_ids": torch.rand(len(rows["labels"]))}), TABLE.select([4])),
        (SHIFTED, [SHIFTED[2]]),
        (SHIFTED, torch.utils.data.ConcatDataset([SHIFTED])),
        (Augmented(), torch.utils.data.Subset(Augmented(), [3, 9])),
        ([{"text": f"note {n}", "idx": n} for n in range(9)], [{"text": "note 4", "idx": 0, "label": 1}]),
    ],
    ids=[
        "arrays",
        "padded",
        "a tenth of training",
        "a tenth of it",
        "view",
        "stream",
        "transform",
        "its rows",
        "joined",
        "random",
        "text",
    ],
)
def test_a_copy_of_training_rows_is_found_in_any_form(training, copy):
    assert Overlap().between(copy, training, None) == Shared.MANY


def test_training_rows_that_were_edited_in_place_are_compared_again(tmp_path):
    rows, held_out = list(TRAIN), records([6] * 4, seed=1)
    trainer = make_trainer(tmp_path, None, rows)
    trainer.evaluate(held_out)
    rows[:4] = held_out
    trainer.train()
    with pytest.raises(ValueError, match="shares over a tenth"):
        trainer.evaluate(held_out)


def test_a_few_shared_rows_get_a_notice_without_a_count(tmp_path, capsys):
    trainer = make_trainer(tmp_path, None, TRAIN, eval_dataset=TRAIN[:1] + records([6] * 11, seed=2))
    trainer.train(), trainer.evaluate(), trainer.save_model()
    (notice,) = [line for line in capsys.readouterr().err.splitlines() if "also training rows" in line]
    assert not any(map(str.isdigit, notice)) and "also training rows" not in (tmp_path / "README.md").read_text()
    assert "training rows that it repeats" in str(trainer.privacy_report())


@pytest.mark.parametrize("way_out", [{"eval_data_is_public": True}, {"private_eval_epsilon": 1.0}], ids=str)
def test_the_refusal_saves_the_model_and_its_advice_works(tmp_path, way_out):
    trainer = make_trainer(tmp_path, None, TRAIN)
    trainer.train()
    for attempt in (trainer.evaluate, trainer.predict, lambda rows: trainer.evaluate({"a": HELD_OUT[:1], "b": rows})):
        with pytest.raises(ValueError, match=next(iter(way_out))):
            attempt(TRAIN[:4])
    assert torch.equal(
        AutoModelForCausalLM.from_pretrained(tmp_path).lm_head.weight, trainer.model.lm_head.weight.cpu()
    )
    assert make_trainer(tmp_path, None, TRAIN, way_out).evaluate(TRAIN[:4])["eval_loss"] >= 0


@pytest.fixture
def noises(monkeypatch):
    """Each evaluation's standard deviation. Nothing is added."""
    stds = []
    monkeypatch.setattr("hf_flashdp.core.evaluation.add_noise", lambda _, std, key: stds.append(std))
    return stds


def test_a_private_loss_is_the_mean_of_the_units_clamped_losses(tmp_path, noises):
    model, held_out = tiny().eval(), [{**row, "user": user} for row, user in zip(HELD_OUT, "aAbc", strict=True)]
    losses = [own_loss(model, row).item() for row in held_out]
    means = [sum(losses[:2]) / 2, *losses[2:]]
    privacy = PRIVATE | {
        "privacy_unit_column": "user",
        "max_records_per_unit": 2,
        "private_loss_bound": sorted(means)[1],
    }
    trainer = make_trainer(tmp_path, model, [{**row, "user": n} for n, row in enumerate(TRAIN)], privacy)
    with pytest.raises(ValueError, match="'user' is not in the dataset"):
        trainer.evaluate(HELD_OUT)
    metrics = trainer.evaluate(held_out)
    assert metrics["eval_loss"] == pytest.approx(np.minimum(means, sorted(means)[1]).mean(), rel=1e-5)
    assert set(trainer.state.log_history[0]) <= {"eval_loss", "eval_loss_std", "epsilon", "epoch", "step"}


def test_the_noise_on_loss_and_accuracy_agrees_with_the_reported_epsilon(tmp_path, noises):
    model = tiny("bert", AutoModelForSequenceClassification, num_labels=3)
    train, held_out = ([{**row, "labels": n % 3} for n, row in enumerate(rows)] for rows in (TRAIN, HELD_OUT))
    args = {"max_steps": 5, "eval_strategy": "steps", "eval_steps": 2, "eval_on_start": True}
    trainer = make_trainer(tmp_path, model, train, PRIVATE, args, eval_dataset=held_out)
    trainer.train()
    guesses = [model.eval()(torch.tensor([row["input_ids"]], device=model.device)).logits.argmax() for row in held_out]
    right = [guess.item() == row["labels"] for guess, row in zip(guesses, held_out, strict=True)]
    assert trainer.evaluate()["eval_accuracy"] == pytest.approx(np.mean(right))
    report = trainer.privacy_report()
    true = true_epsilon([(std / 3**0.5, 1.0, 1) for std in noises], report.eval_delta, 1e-3)  # two sums and a matrix
    assert len(noises) >= 4 and true == pytest.approx(report.eval_epsilon, rel=2e-3)
    assert (len(noises) == 4 or report.eval_epsilon > 1.98) and report.eval_epsilon <= 2 and "both sets" in str(report)


def test_each_class_gets_a_precision_and_a_recall(tmp_path, noises):
    names = {0: "routine", 1: "urgent", 2: "rare"}
    model = tiny("bert", AutoModelForTokenClassification, id2label=names).eval()
    train, held_out = (
        [{**row, "labels": [n % 3 for n in row["input_ids"]]} for row in rows] for rows in (TRAIN, HELD_OUT)
    )
    metrics = make_trainer(tmp_path, model, train, PRIVATE).evaluate(held_out)
    cells = np.zeros((3, 3))  # every record weighs the same, however many tokens it has
    for row in held_out:
        guesses = model(torch.tensor([row["input_ids"]], device=model.device)).logits[0].argmax(1).tolist()
        np.add.at(cells, (row["labels"], guesses), 1 / len(guesses))
    assert cells.diagonal().any()
    for place, name in names.items():
        for figure, total in (("recall", cells[place].sum()), ("precision", cells[:, place].sum())):
            assert metrics[f"eval_{figure}_{name}"] == pytest.approx(cells[place, place] / (total or 1), abs=1e-5)
            assert 0 < metrics[f"eval_{figure}_{name}_std"] <= 1


@pytest.mark.parametrize("shares", [[30.0, -40.0], [float("inf"), 1.0], [float("nan"), 1.0], [0.6, 0.8]], ids=str)
def test_no_unit_moves_the_sums_by_more_than_the_noise_allows_for(noises, shares):
    rows = [{"x": 0}]
    one = Records(rows, lambda rows: rows[0], Units(rows, None, None))
    charge, layout = Charge("a", "evaluation", noise_multiplier=1.0), Layout(torch.device("cpu"))
    loss, *cells = noised_means(one, lambda _: [99.0, *shares], [2.0], charge, Ledger(), layout, Secret(), shares=2)
    assert np.linalg.norm([loss.value - 1, *(cell.value for cell in cells)]) <= noises[0] + 1e-6
    assert noises == [pytest.approx(2**0.5)]


def test_the_noise_is_secret_and_of_the_stated_size(tmp_path):
    args = {"max_steps": 39, "eval_strategy": "steps", "eval_steps": 1}
    trainer = make_trainer(
        tmp_path, None, TRAIN, PRIVATE | {"private_eval_epsilon": 2000.0}, args, eval_dataset=HELD_OUT
    )
    losses = [trainer.evaluate(HELD_OUT)["eval_loss"] for _ in range(40)]
    sigma = json.loads((tmp_path / "privacy_ledger.json").read_text())["runs"].popitem()[1]["stretches"][0][
        "noise_multiplier"
    ]
    assert len(set(losses)) == 40 and 0.5 < np.std(losses) / (sigma * 5 / 4) < 1.6


def test_past_the_budget_evaluation_is_refused_and_the_model_is_saved(tmp_path):
    trainer = make_trainer(tmp_path, None, TRAIN, PRIVATE, eval_dataset=HELD_OUT)
    trainer.evaluate(), trainer.train()
    with pytest.raises(ValueError, match=r"is spent.*eval_on_start.*has been saved"):
        trainer.evaluate()
    assert 1.98 < json.loads((tmp_path / "privacy.json").read_text())["eval_epsilon"] <= 2
    trainer = make_trainer(tmp_path, None, TRAIN, PRIVATE, {"eval_on_start": True}, eval_dataset=HELD_OUT)
    trainer.train(), trainer.evaluate()


def test_the_best_model_and_early_stopping_work_and_their_cost_travels(tmp_path, capsys):
    args = {"max_steps": 4, "eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}

    def build():
        options = {"eval_dataset": HELD_OUT, "callbacks": [EarlyStoppingCallback(9)]}
        return make_trainer(tmp_path, None, TRAIN, PRIVATE, args | {"load_best_model_at_end": True}, **options)

    build().train()
    trainer = build()
    trainer.train(resume_from_checkpoint=tmp_path / "checkpoint-1")  # three evaluations again, and budget for one
    assert trainer.state.global_step == 4 and "goes on without this evaluation" in capsys.readouterr().err
    trainer.save_model(tmp_path / "final")
    later = make_trainer(tmp_path / "later", AutoModelForCausalLM.from_pretrained(tmp_path / "final"), TRAIN)
    assert 1.98 < later.privacy_report().eval_epsilon == trainer.privacy_report().eval_epsilon <= 2


def test_what_would_see_private_held_out_data_raw_is_refused(tmp_path):
    with pytest.raises(ValueError, match="compute_metrics would see"):
        make_trainer(tmp_path, None, TRAIN, PRIVATE, compute_metrics=lambda _: {})
    with pytest.raises(ValueError, match="gives only loss"):
        make_trainer(tmp_path, None, TRAIN, PRIVATE, {"metric_for_best_model": "f1"})
    for attempt in ("predict", "get_eval_dataloader"):
        with pytest.raises(ValueError, match="without noise"):
            getattr(make_trainer(tmp_path, None, TRAIN, PRIVATE), attempt)(HELD_OUT)


def test_reading_a_dataset_that_augments_leaves_the_public_generators_alone(tmp_path):
    class Random(list):
        def __getitem__(self, index):
            torch.rand(()), np.random.rand()
            return super().__getitem__(index)

    states = []
    for count in (8, 11):
        rows = Random({**row, "user": index % 4} for index, row in enumerate(records([6] * count)))
        privacy = PRIVATE | {"privacy_unit_column": "user", "max_records_per_unit": 3}
        trainer = make_trainer(tmp_path, None, rows, privacy, {"eval_on_start": True}, eval_dataset=rows)
        trainer.train()
        states.append((torch.rand(()).item(), np.random.rand()))
    assert states[0] == states[1]


def test_other_rows_of_a_training_unit_get_a_notice(tmp_path, capsys):
    train, held_out = ([{**row, "user": f"p{n}"} for n, row in enumerate(rows)] for rows in (TRAIN, HELD_OUT))
    make_trainer(
        tmp_path, None, train, {"privacy_unit_column": "user", "max_records_per_unit": 1}, eval_dataset=held_out
    )
    assert "have the id of a training unit" in capsys.readouterr().err


def test_a_loss_logs_nothing_from_training_or_from_a_private_evaluation(tmp_path):
    def loss(outputs, labels):
        trainer.log({"raw": 1.0})
        return outputs.logits.square().mean((1, 2))

    trainer = make_trainer(tmp_path, None, TRAIN, PRIVATE, per_example_loss=loss)
    trainer.train(), trainer.evaluate(HELD_OUT)
    assert len(trainer.state.log_history) == 2 and not any("raw" in entry for entry in trainer.state.log_history)


def test_what_the_users_loss_writes_to_a_weight_in_a_private_evaluation_is_put_back(tmp_path):
    def loss(outputs, labels):
        model.transformer.ln_f.bias.data += labels.float().mean()
        return outputs.logits.square().mean((1, 2))

    model = tiny()
    trainer = make_trainer(tmp_path, model, TRAIN, PRIVATE, per_example_loss=loss)
    before = model.transformer.ln_f.bias.clone()
    trainer.evaluate(HELD_OUT)
    assert torch.equal(model.transformer.ln_f.bias, before)


def test_a_modules_own_generator_is_secret_in_a_private_evaluation(tmp_path):
    def draws():
        model, seen = tiny(), []
        model.source = torch.Generator().manual_seed(0)
        model.register_forward_pre_hook(lambda *_: seen.append(torch.rand((), generator=model.source).item()))
        make_trainer(tmp_path, model, TRAIN, PRIVATE).evaluate(HELD_OUT)
        return seen[-4:]

    assert len({*draws(), *draws()}) == 8
