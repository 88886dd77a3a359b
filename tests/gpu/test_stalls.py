"""What would make a GPU stand idle: waits for the device, and a cuDNN plan for each new shape."""

import collections
import traceback

import pytest
import torch
import transformers
from peft import LoraConfig, get_peft_model

from hf_flashdp import DPTrainer
from tests.helpers import IS_SIMULATED, assert_same, clipped_sum, make_trainer, needs_gpu, records, reference, tiny

pytestmark = needs_gpu
QUICK = {"dp_backend": "torch"}  # Triton's kernels wait for nothing, and are slow in the interpreter


class OwnLoss(DPTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return model(**inputs).loss


class Waits(transformers.TrainerCallback):
    """Those of the latest step, by their place."""

    def __init__(self, monkeypatch):
        from standin.device import Device

        self.counted = collections.Counter()
        monkeypatch.setattr(Device.current, "wait", self.note)

    def note(self, cause):
        places = [frame for frame in traceback.extract_stack()[:-1] if "standin" not in frame.filename]
        self.counted[f"{cause} in {places[-1].filename}:{places[-1].lineno}"] += 1

    def on_step_begin(self, *_, **__):
        self.counted.clear()

    def on_pre_optimizer_step(self, *_, **__):
        self.in_step = self.counted.copy()


def masked(rows):
    return [row | {"attention_mask": [1] * len(row["input_ids"])} for row in rows]


def with_positions(rows):
    return [row | {"position_ids": list(range(len(row["input_ids"])))} for row in rows]


def with_classes(rows):
    return [row | {"labels": index % 2} for index, row in enumerate(masked(rows))]


def with_users(rows):
    return [row | {"user": index // 2} for index, row in enumerate(rows + rows)]


def hooked():
    model = tiny()
    model.transformer.ln_f.register_forward_hook(lambda *_: None)
    return model


def t5():
    config = transformers.T5Config(vocab_size=67, d_model=16, d_kv=8, d_ff=24, num_layers=1, num_heads=2)
    config.decoder_start_token_id = 0
    return transformers.T5ForConditionalGeneration(config)


def per_token(outputs, labels):
    return torch.nn.functional.cross_entropy(outputs.logits.mT, labels, reduction="none").mean(1)


PATHS = {
    "gpt2": {"model": tiny},
    "masks": {"rows": masked},
    "positions": {"rows": with_positions},
    "eager attention": {"model": lambda: tiny("llama", attn_implementation="eager")},
    "sliding window": {"model": lambda: tiny("mistral", sliding_window=4)},
    "lora": {"model": lambda: get_peft_model(tiny("llama"), LoraConfig(target_modules="all-linear"))},
    "checkpointing": {"args": {"gradient_checkpointing": True, "bf16": True}},
    "classifier": {
        "model": lambda: tiny("bert", transformers.AutoModelForSequenceClassification),
        "rows": with_classes,
    },
    "encoder-decoder": {"model": t5, "rows": masked},
    "flat": {"privacy": {"clipping": "flat"}, "args": {"fp16": True}},
    "adaptive": {"privacy": {"clipping": "adaptive", "log_private_loss": True}},
    "units": {"rows": with_users, "privacy": {"privacy_unit_column": "user", "max_records_per_unit": 2}},
    "per_example_loss": {"per_example_loss": per_token},
    "own hook": {"model": hooked, "rows": masked},
    "plain autograd": {"cls": OwnLoss},
    "plain autograd with masks": {"cls": OwnLoss, "rows": masked},
    "label smoothing": {"args": {"label_smoothing_factor": 0.1}},
    "triton": {"model": lambda: tiny("llama", num_hidden_layers=1), "privacy": {"dp_backend": "triton"}},
}


@pytest.mark.skipif(not IS_SIMULATED, reason="the stand-in device counts the waits")
@pytest.mark.parametrize("name", PATHS)
def test_no_micro_batch_waits_for_the_device(tmp_path, monkeypatch, name):
    options, waits = dict(PATHS[name]), Waits(monkeypatch)
    model, data = options.pop("model", lambda: tiny("llama"))(), options.pop("rows", list)(records((9, 7, 5, 5)))
    privacy, args = QUICK | options.pop("privacy", {}), {"max_steps": 2} | options.pop("args", {})
    trainer = make_trainer(tmp_path, model, data, privacy, args, callbacks=[waits], **options)
    trainer.callback_handler.callbacks.insert(0, trainer.pop_callback(waits))  # before gradients are read
    trainer.train()
    assert waits.in_step == {}


@pytest.mark.parametrize("cls", [DPTrainer, OwnLoss])
def test_packed_documents_and_holes_in_a_mask_are_still_seen(tmp_path, cls):
    model, data = tiny("llama", use_cache=False), records((8, 8, 8, 8))
    data[0]["position_ids"] = [0, 1, 2, 3, 0, 1, 2, 3]
    data[1]["attention_mask"] = [1, 1, 0, 0, 1, 1, 1, 1]
    data[1]["labels"] = [*data[1]["labels"][:2], -100, -100, *data[1]["labels"][4:]]  # masked positions have no label
    functions = dict(vars(transformers.masking_utils))
    assert_same(clipped_sum(tmp_path, model, data, QUICK, cls=cls), reference(model, data, 1.0))
    assert vars(transformers.masking_utils) == functions


def attention_calls(folder, monkeypatch, lengths, **options):
    """The length of each call of a run, whether cuDNN may take it, and whether it has a mask."""
    calls, attend = set(), torch.nn.functional.scaled_dot_product_attention

    def noted(query, *args, attn_mask=None, **kwargs):
        calls.add((query.shape[2], torch.backends.cuda.cudnn_sdp_enabled(), attn_mask is not None))
        return attend(query, *args, attn_mask=attn_mask, **kwargs)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", noted)
    model, args = tiny("llama", max_position_embeddings=512), {"gradient_checkpointing": True}
    make_trainer(folder, model, masked(records(lengths)), QUICK, args, **options).train()
    assert torch.backends.cuda.cudnn_sdp_enabled()
    return calls


@pytest.mark.parametrize("cls", [DPTrainer, OwnLoss])
def test_cudnn_gets_only_round_lengths_and_a_full_mask_is_left_out(tmp_path, monkeypatch, cls):
    calls = attention_calls(tmp_path, monkeypatch, (512, 512, 41, 41), cls=cls)
    assert {length for length, may_plan, _ in calls if may_plan} == {512}
    assert {call for call in calls if call[0] > 40} == {(512, True, False), (41, False, False)}
