"""Marked strings and lengths are planted in the data, and loud code sees them. No output or file may have them."""

import logging
import os
import re
import sys
import warnings

import datasets
import pytest
import transformers
import trl
from tqdm import tqdm
from transformers import AutoModelForSequenceClassification, DataCollatorForSeq2Seq, Seq2SeqTrainingArguments

import hf_flashdp
from hf_flashdp import DPTrainer, PrivacyArguments, PrivateRun, make_private
from tests.helpers import make_trainer, tiny, tiny_tokenizer
from tests.losses.test_tasks import T5, build

MARK, LENGTHS, ROWS = "zqmarkedzq", range(41, 48), 53
TEXTS = [f"{MARK} {n}".ljust(LENGTHS[n % len(LENGTHS)], "x") for n in range(ROWS)]
TOKENIZER = tiny_tokenizer()
# The last turn is written differently, so TRL warns that the prompt is no prefix, and quotes it.
TOKENIZER.chat_template = "{% for m in messages %}{{ '>' if loop.last }}{{ m.content }}.{% endfor %}"
PRIVACY = {"noise_multiplier": 1.0, "privacy_unit_column": "user", "max_records_per_unit": 1}
LOUD = {"log_level": "debug", "logging_steps": 1, "save_strategy": "steps", "save_steps": 1, "max_steps": 2}
LOUD |= {"report_to": "tensorboard", "per_device_train_batch_size": 4, "use_cpu": True, "bf16": False}


def shout(ids):
    """In every way that a library might."""
    text = f"{TOKENIZER.decode(ids.flatten())} length={ids.shape[-1]}"
    print(text), print(text, file=sys.__stderr__), os.write(2, text.encode()), tqdm.write(text)
    warnings.warn(text, stacklevel=1), logging.getLogger("transformers").error(text), logging.critical(text)


def loud(model):
    model.get_input_embeddings().register_forward_pre_hook(
        lambda _, inputs: shout(inputs[0]) if model.is_live else None
    )
    model.is_live = False

    def note_real_records(_, inputs):  # made-up ones may be shown
        vars(model)["is_live"] = MARK in TOKENIZER.decode(inputs[0].flatten())

    model.get_input_embeddings().register_forward_pre_hook(note_real_records, prepend=True)
    return model


def table(**columns):
    rows = [{key: make(text) for key, make in columns.items()} | {"user": n % 4} for n, text in enumerate(TEXTS)]
    return datasets.Dataset.from_list(rows)


def ids(text):
    return TOKENIZER(text)["input_ids"]


def loud_collator(rows):
    batch = DataCollatorForSeq2Seq(TOKENIZER)(rows)
    shout(batch["input_ids"])
    return batch


def turn(role):
    return lambda text: [{"role": role, "content": text if role == "user" else "ok"}]


class Tallying(DPTrainer):
    def compute_loss(self, model, inputs, **kwargs):
        self.latest = inputs["input_ids"].shape[1]
        self.state.log_history.append({"length": self.latest, "step": 0})
        return super().compute_loss(model, inputs, **kwargs)

    def log(self, logs, *args):
        super().log({**logs, "length": self.latest}, *args)


def with_trainer(cls, config, model, data, settings=None, **keywords):
    def run(folder):
        privacy = PrivacyArguments(**PRIVACY, private_eval_epsilon=1.0 if cls is DPTrainer else None)
        args = config(str(folder), **LOUD, **settings or {})
        trainer = cls(model=loud(model()), args=args, train_dataset=data(), privacy_args=privacy, **keywords)
        trainer.train()
        if cls is DPTrainer:
            trainer.evaluate(data())
        trainer.save_model(), trainer.save_state(), trainer.create_model_card()

    return run


def own_loop(folder):
    keywords = {"batch_size": 4, "steps": 2, "data_collator": loud_collator, "output_dir": folder}
    with PrivateRun(loud(tiny()), tokens(), PrivacyArguments(**PRIVACY), **keywords) as run:
        list(run), run.save_checkpoint()
    run.save_model()


def tokens():
    return table(input_ids=ids, labels=ids)


def pairs():
    return table(prompt=turn("user"), chosen=turn("assistant"), rejected=turn("assistant"))


STOCK, TRL = transformers.TrainingArguments, {"processing_class": TOKENIZER}
RUNS = {
    "DPTrainer": with_trainer(DPTrainer, STOCK, tiny, tokens, data_collator=loud_collator),
    "workers": with_trainer(Tallying, STOCK, tiny, tokens, {"dataloader_num_workers": 1}, data_collator=loud_collator),
    "Seq2Seq": with_trainer(
        hf_flashdp.DPSeq2SeqTrainer,
        Seq2SeqTrainingArguments,
        lambda: build("Seq2SeqLM", "t5", T5),
        tokens,
        data_collator=loud_collator,
    ),
    "SFT": with_trainer(
        hf_flashdp.DPSFTTrainer,
        trl.SFTConfig,
        lambda: tiny("llama"),
        lambda: table(prompt=turn("user"), completion=turn("assistant")),
        **TRL,
    ),
    "DPO": with_trainer(
        hf_flashdp.DPDPOTrainer, trl.DPOConfig, lambda: tiny("llama"), pairs, ref_model=tiny("llama"), **TRL
    ),
    "Reward": with_trainer(
        make_private(trl.RewardTrainer),
        trl.RewardConfig,
        lambda: tiny("llama", AutoModelForSequenceClassification, num_labels=1),
        pairs,
        **TRL,
    ),
    "PrivateRun": own_loop,
}
MARKS = re.compile(rf"{MARK}|length\W{{1,4}}4[1-9]|train/length|\d/{ROWS} \[")  # the last is a progress bar's


@pytest.fixture
def everything(tmp_path, capfd, caplog, recwarn):
    level = transformers.logging.get_verbosity()
    caplog.set_level(logging.DEBUG, "transformers"), caplog.set_level(logging.DEBUG, "trl")

    def read():
        files = (path.read_bytes().decode("latin-1") for path in tmp_path.rglob("*") if path.is_file())
        return "".join([*capfd.readouterr(), caplog.text, *(str(each.message) for each in recwarn), *files])

    yield read
    transformers.logging.set_verbosity(level)


@pytest.mark.parametrize("name", RUNS)
def test_no_mark_reaches_any_output_or_file(tmp_path, everything, name):
    RUNS[name](tmp_path)
    found = everything()
    assert "records go" in found and MARKS.findall(found) == []


def test_the_marks_are_found_once_raw_metrics_lift_the_scope(tmp_path, everything):
    rows = tokens().select(range(4))  # as many as the batch, so that the draw is never empty
    make_trainer(tmp_path, loud(tiny()), rows, {"log_raw_train_metrics": True}, data_collator=loud_collator).train()
    assert MARK in everything()


def test_output_works_again_after_a_step_fails(tmp_path, capfd):
    def collate(_):
        raise KeyError

    with pytest.raises(KeyError):
        make_trainer(tmp_path, data_collator=collate).train()
    print("one"), os.write(1, b" two ")
    assert {"one", "two"} <= set(capfd.readouterr().out.split()) and logging.root.manager.disable == 0
