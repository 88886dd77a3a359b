"""Losses that users bring are called on one record at a time, and log nothing."""

import copy

import datasets
import pytest
import torch
from torch.nn import functional
from transformers import DataCollatorForSeq2Seq, Seq2SeqTrainer, Seq2SeqTrainingArguments
from transformers.trainer_pt_utils import LabelSmoother
from trl import DPOConfig

from hf_flashdp import DPDPOTrainer, DPSeq2SeqTrainer, DPTrainer, PrivacyArguments
from tests.helpers import (
    IS_SIMULATED,
    Gradients,
    assert_same,
    clipped_sum,
    make_trainer,
    own_loss,
    records,
    reference,
    tiny,
    tiny_tokenizer,
)
from tests.losses.test_tasks import PAIRS, T5, build

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0")
LOOSE = {"per_sample_max_grad_norm": 100.0}  # clipping every record would hide a wrong scale


def test_label_smoothing_matches(tmp_path):
    def smoothed(model, record):
        ids, labels = (torch.tensor([record[key]]) for key in ("input_ids", "labels"))
        return LabelSmoother(0.2)(model(ids), labels, shift_labels=True)

    model = tiny("llama")
    actual = clipped_sum(tmp_path, model, records(), LOOSE, {"label_smoothing_factor": 0.2})
    assert_same(actual, reference(model, records(), 100.0, loss=smoothed))


def test_compute_loss_func_gets_the_records_own_count(tmp_path):
    def summed(outputs, labels, num_items_in_batch):
        return functional.cross_entropy(outputs.logits[0, :-1], labels[0, 1:], reduction="sum") / num_items_in_batch

    model = tiny("llama")
    actual = clipped_sum(tmp_path, model, records(), LOOSE, compute_loss_func=summed)
    assert_same(actual, reference(model, records(), 100.0))


class Doubling(DPTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss = 2 * super().compute_loss(model, inputs, num_items_in_batch=num_items_in_batch)
        self.log({"raw": loss.item()})
        return loss


@pytest.mark.parametrize("is_raw", [False, True])
def test_an_overridden_compute_loss_matches_and_its_logs_are_dropped(tmp_path, capsys, is_raw):
    model = tiny("llama")
    trainer = make_trainer(
        tmp_path, copy.deepcopy(model), privacy=LOOSE | {"log_raw_train_metrics": is_raw}, cls=Doubling
    )
    trainer.train()
    expected = reference(model, records(), 100.0, loss=lambda *args: 2 * own_loss(*args))
    assert_same({name: 4 * value for name, value in trainer.seen[0].items()}, expected)
    assert sum("raw" in entry for entry in trainer.state.log_history) == 4 * is_raw
    assert capsys.readouterr().err.count("keeps between records is outside the guarantee") == 1


def test_neftune_is_vectorised(tmp_path, capsys):
    make_trainer(tmp_path, args={"neftune_noise_alpha": 5}).train()
    assert "vectorised, because 'transformer.wte' scales NEFTune" in capsys.readouterr().err


def test_the_seq2seq_trainer_generates_as_stock_does(tmp_path):
    settings = {"max_steps": 1, "per_device_train_batch_size": 2, "predict_with_generate": True, "report_to": "none"}
    args = Seq2SeqTrainingArguments(str(tmp_path), generation_max_length=5, **settings)
    options = {"args": args, "data_collator": DataCollatorForSeq2Seq(tiny_tokenizer())}
    privacy = PrivacyArguments(noise_multiplier=1.0)
    trainer = DPSeq2SeqTrainer(build("Seq2SeqLM", "t5", T5), train_dataset=PAIRS[:2], privacy_args=privacy, **options)
    trainer.train()
    ours, stock = (each.predict(PAIRS[2:]).predictions for each in (trainer, Seq2SeqTrainer(trainer.model, **options)))
    assert ours.ndim == 2 and ours.tolist() == stock.tolist() and trainer.privacy_report().steps == 1
    with pytest.raises(ValueError, match="is the training dataset"):
        trainer.predict(PAIRS[:2])


def test_dpo_matches_logs_no_rewards_and_counts_its_reference(tmp_path, monkeypatch):
    if IS_SIMULATED:  # TRL's own kernel calls a function that Triton's interpreter lacks
        import triton.language as tl

        monkeypatch.setattr("triton.language.extra.libdevice.expm1", lambda x: tl.exp(x) - 1)
    rows = [{"prompt": f"{n}:", "chosen": "ab" * (n + 1), "rejected": "xyz" * (4 - n)} for n in range(4)]
    tokenizer, model, seen = tiny_tokenizer(), tiny("llama"), Gradients()
    earlier = make_trainer(tmp_path / "earlier", tiny("llama"), privacy={"noise_multiplier": 1.0})
    earlier.train()

    def preference(policy, row):
        def log_probability(each, answer):
            ids = torch.tensor([[*tokenizer(row["prompt"] + row[answer])["input_ids"], 2]], device=each.device)
            return each(ids).logits[0, 1:-1].log_softmax(-1).gather(1, ids[:, 2:].T).sum().cpu()

        own, other = (log_probability(m, "chosen") - log_probability(m, "rejected") for m in (policy, earlier.model))
        return -functional.logsigmoid(0.1 * (own - other.detach()))

    settings = {"max_steps": 1, "per_device_train_batch_size": 4, "max_grad_norm": 0, "bf16": False, "logging_steps": 1}
    trainer = DPDPOTrainer(
        copy.deepcopy(model),
        earlier.model,
        DPOConfig(str(tmp_path), report_to="none", use_cpu=not torch.cuda.is_available(), **settings),
        train_dataset=datasets.Dataset.from_list(rows),
        eval_dataset=datasets.Dataset.from_list([{"prompt": "9:", "chosen": "c", "rejected": "d"}]),
        processing_class=tokenizer,
        callbacks=[seen],
        privacy_args=PrivacyArguments(noise_multiplier=0.0),
    )
    assert trainer.privacy_report().total_epsilon == earlier.privacy_report().epsilon
    trainer.train()
    assert_same(
        {name: 4 * value for name, value in seen.steps[0].items()}, reference(model, rows, 1.0, loss=preference)
    )
    assert set(trainer.state.log_history[0]) == {"epoch", "epsilon", "grad_norm", "learning_rate", "step"}
    trainer.evaluate()
    assert trainer.state.log_history[-1]["eval_num_tokens"] == 0


def test_a_training_step_that_edits_its_inputs_is_refused(tmp_path):
    class Editing(DPTrainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            inputs["input_ids"] = inputs["input_ids"].flip(0)
            return super().training_step(model, inputs, num_items_in_batch)

    with pytest.raises(ValueError, match="in the data collator or in compute_loss"):
        make_trainer(tmp_path, cls=Editing).train()
