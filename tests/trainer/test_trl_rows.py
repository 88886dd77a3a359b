"""Under TRL, a row is prepared alone, and preference pairs share the model's pass and nothing else."""

import copy
import random
from unittest import mock

import pytest
import torch
import trl
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification

from hf_flashdp import DPDPOTrainer, DPSFTTrainer, PrivacyArguments, make_private
from hf_flashdp.clipping.clipper import BatchClipper
from tests.helpers import Gradients, assert_same, shaken, tiny, tiny_tokenizer

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0")
SETTINGS = {"max_steps": 1, "per_device_train_batch_size": 4, "bf16": False, "gradient_checkpointing": False}
SETTINGS |= {"report_to": "none", "use_cpu": True, "save_strategy": "no", "max_grad_norm": 0, "disable_tqdm": True}
PAIRS = [{"prompt": f"{n}:", "chosen": "ab" * (n + 1), "rejected": "xyz" * (4 - n)} for n in range(4)]


def built(kind, config, folder, rows, model=None, backend="auto", settings=None, tokenizer=None, **more):
    trainer = kind(
        model=tiny("llama") if model is None else model,
        args=config(str(folder), **SETTINGS | (settings or {})),
        train_dataset=Dataset.from_list(rows),
        processing_class=tokenizer or tiny_tokenizer(),
        callbacks=[seen := Gradients()],
        privacy_args=PrivacyArguments(noise_multiplier=0.0, dp_backend=backend),
        **more,
    )
    trainer.seen = seen.steps
    return trainer


@pytest.mark.parametrize("setting", ["whole", "lora", "aot", "reward"])
def test_pairs_share_a_pass_and_equal_one_pair_at_a_time(tmp_path, setting):
    kind, config, model, more = DPDPOTrainer, trl.DPOConfig, tiny("llama"), {"ref_model": shaken(tiny("llama"))}
    if setting == "lora":
        model, more = shaken(get_peft_model(model, LoraConfig(r=2, task_type="CAUSAL_LM"))), {}
    if setting == "reward":
        model.config.num_labels = 1
        kind, config, more = make_private(trl.RewardTrainer), trl.RewardConfig, {}
        model = shaken(AutoModelForSequenceClassification.from_config(model.config))
    settings, seen = {"loss_type": "aot"} if setting == "aot" else {}, []
    for backend in ("reference", "torch"):
        trainer = built(kind, config, tmp_path, PAIRS, copy.deepcopy(model), backend, settings, **more)
        with mock.patch.object(BatchClipper, "run_alone", autospec=True, side_effect=BatchClipper.run_alone) as alone:
            trainer.train()
        seen.append(trainer.seen[0])
    assert_same(*seen, 1e-3)
    assert alone.call_count == 3 and any(value.any() for value in seen[0].values())  # the check's own records


@pytest.mark.parametrize("kind", ["sft", "dpo"])
def test_a_row_that_trl_drops_stays_in_n_and_adds_nothing(tmp_path, kind):
    rows = PAIRS if kind == "dpo" else [{"prompt": row["prompt"], "completion": row["chosen"]} for row in PAIRS]
    kind, config = (DPDPOTrainer, trl.DPOConfig) if kind == "dpo" else (DPSFTTrainer, trl.SFTConfig)
    sums = []
    for given in (rows, [rows[0] | {"prompt": "a" * 30}, *rows]):
        settings = {"max_length": 20, "per_device_train_batch_size": len(given)}
        more = {"ref_model": tiny("llama")} if kind is DPDPOTrainer else {}
        (trainer := built(kind, config, tmp_path, given, settings=settings, **more)).train()
        assert trainer.privacy_report().dataset_size == len(given)
        sums.append({name: len(given) * value for name, value in trainer.seen[0].items()})
    assert_same(*sums)


def test_a_rows_form_and_padding_are_its_own(tmp_path):
    tokenizer = tiny_tokenizer(chat_template="{% for m in messages %}<{{ m.content }}>{% endfor %}")
    chat = {"text": "ab", "messages": [{"role": "user", "content": "ab"}]}
    rows = [{"text": "cd", "messages": None}, chat, chat, chat]
    prepared = built(DPSFTTrainer, trl.SFTConfig, tmp_path, rows, tokenizer=tokenizer).train_dataset
    assert tokenizer.batch_decode(list(prepared["input_ids"])[:2]) == ["cd[EOS]", "<ab>"]
    padded = [{"input_ids": [0, 5, 6, 0], "attention_mask": [0, 1, 1, 0]}] * 4
    assert built(DPSFTTrainer, trl.SFTConfig, tmp_path, padded).train_dataset[0]["input_ids"] == [5, 6]


def test_a_random_formatting_function_has_a_secret_generator(tmp_path):
    def texts():
        torch.manual_seed(0), random.seed(0)
        more = {"formatting_func": lambda row: f"{random.getrandbits(40)}"}
        return list(built(DPSFTTrainer, trl.SFTConfig, tmp_path, [{"note": "a"}] * 4, **more).train_dataset["text"])

    assert len({*texts(), *texts()}) == 8


def test_packing_is_a_hint_though_a_subclass_makes_the_arguments(tmp_path):
    class Packing(trl.SFTTrainer):
        def __init__(self, args, **given):
            super().__init__(args=trl.SFTConfig(args.output_dir, **SETTINGS, packing=True, max_length=32), **given)

    assert len(built(make_private(Packing), trl.SFTConfig, tmp_path, [{"text": "abc"}] * 9).train_dataset) == 9
