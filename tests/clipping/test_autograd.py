"""Plain autograd, one unit at a time, trains what no rule can follow."""

import peft
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from transformers import AutoModelForCausalLM, BitsAndBytesConfig, CLIPConfig, CLIPModel

from hf_flashdp.clipping.tape import Tape
from tests.helpers import (
    IS_SIMULATED,
    VOCABULARY,
    assert_same,
    clipped_sum,
    flat,
    make_trainer,
    records,
    reference,
    shaken,
    tiny,
)


class Unusual(nn.Module):
    """A weight on the container, one used outside its module, one shared between checkpoints, and one unused."""

    def __init__(self):
        super().__init__()
        self.scale, self.embed = nn.Parameter(torch.ones(())), nn.Embedding(VOCABULARY, 8, sparse=False)
        self.attention, self.unused = nn.MultiheadAttention(8, 2, batch_first=True), nn.Linear(2, 2)
        self.is_checkpointed = False

    @property
    def device(self):
        return self.scale.device

    def forward(self, input_ids, labels):
        x = self.embed(input_ids)
        assert input_ids.max() > 0  # which vmap cannot read
        for _ in range(2):
            x = checkpoint(self._block, x, use_reentrant=True) if self.is_checkpointed else self._block(x)
        logits = self.scale * x @ self.embed.weight.T
        return {"loss": nn.functional.cross_entropy(logits[0].float(), labels[0]) + x.float().square().mean()}

    def _block(self, x):
        return x + self.attention(x, x, x)[0]


def loss(model, record):
    return model(*(torch.tensor([record[key]]) for key in ("input_ids", "labels")))["loss"]


@pytest.fixture
def model():
    torch.manual_seed(0)
    return shaken(Unusual())


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize(
    "privacy", [{}, {"clipping": "flat"}, {"clipping": "adaptive"}, {"clipping_function": "automatic"}], ids=str
)
def test_every_mode_matches(tmp_path, capsys, model, privacy, backend):
    expected = reference(model, records(), 1.0, privacy.get("clipping") == "flat", "clipping_function" in privacy, loss)
    assert_same(clipped_sum(tmp_path, model, records(), privacy | {"dp_backend": backend}), expected)
    assert capsys.readouterr().err.count("one at a time, by plain autograd, because") == 1


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_a_unit_is_clipped_once_even_under_reentrant_checkpoints(tmp_path, model, is_checkpointed):
    data = [{**record, "user": index % 4} for index, record in enumerate(records((9, 4, 12, 7, 5, 6)))]
    data[5]["labels"] = [-100] * 6
    units = [data[user::4] for user in range(4)]
    expected = reference(model, units, 1.0, loss=lambda m, r: None if r is data[5] else loss(m, r))
    model.is_checkpointed = is_checkpointed
    assert_same(
        clipped_sum(tmp_path, model, data, {"privacy_unit_column": "user", "max_records_per_unit": 2}), expected
    )


def test_bfloat16_is_close_and_within_the_bound(tmp_path, model):
    assert_same(
        clipped_sum(tmp_path, model, records(), args={"bf16": True}), reference(model, records(), 1.0, loss=loss), 0.05
    )


def test_per_layer_clipping_holds_one_group_at_a_time(tmp_path, monkeypatch):
    model, held, deliver = tiny("llama"), [], Tape.deliver

    def watch(tape, gradients):
        held.append(len(tape._measured) + len(tape._uses) + sum(p.grad is not None for p in model.parameters()))
        deliver(tape, gradients)

    monkeypatch.setattr(Tape, "deliver", watch)
    make_trainer(tmp_path, model, args={"label_smoothing_factor": 0.1, "gradient_checkpointing": True}).train()
    assert len(held) >= 4 * len(list(model.parameters())) and max(held) == 0


def test_a_failed_pass_leaves_no_raw_gradient(tmp_path, monkeypatch, model):
    monkeypatch.setattr(Tape, "deliver", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        make_trainer(tmp_path, model).train()
    assert all(parameter.grad is None for parameter in model.parameters())


def test_running_statistics_are_refused_in_a_model_of_no_known_task(tmp_path, model):
    model.register_buffer("mean", torch.zeros(()))
    model.embed.register_forward_hook(
        lambda _, __, output: model.mean.add_(output.detach().mean()).new_zeros(()) + output
    )
    with pytest.raises(ValueError, match="changes the buffer 'mean'"):
        make_trainer(tmp_path, model).train()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "config",
    [
        lambda: peft.LoraConfig(r=2, target_modules=["embed_tokens", "q_proj"], use_dora=True),
        lambda: peft.LoraConfig(r=2, trainable_token_indices=[5, 9]),
        lambda: peft.IA3Config(),
        lambda: peft.AdaLoraConfig(init_r=2, target_r=1, total_step=5, task_type="CAUSAL_LM"),
        lambda: peft.VeraConfig(r=2),
        lambda: peft.LoHaConfig(r=2, target_modules=["q_proj"]),
        lambda: peft.OFTConfig(oft_block_size=4, target_modules=["q_proj"]),
        lambda: peft.LNTuningConfig(),
        lambda: peft.PromptTuningConfig(num_virtual_tokens=2, task_type="CAUSAL_LM"),
        lambda: peft.PrefixTuningConfig(num_virtual_tokens=2, task_type="CAUSAL_LM"),
    ],
    ids=["DoRA", "tokens", "IA3", "AdaLoRA", "VeRA", "LoHa", "OFT", "norms", "prompt", "prefix"],
)
def test_peft_methods_match(tmp_path, config):
    model = shaken(peft.get_peft_model(tiny("llama"), config()))
    assert_same(clipped_sum(tmp_path, model, records()), reference(model, records(), 1.0))


@pytest.mark.skipif(IS_SIMULATED, reason="bitsandbytes' compiled CUDA code needs a real GPU")
@pytest.mark.parametrize("bits", [4, 8])
def test_qlora_matches(tmp_path, capsys, bits):
    tiny("llama", hidden_size=64, intermediate_size=64, head_dim=32).save_pretrained(tmp_path / "base")

    def build():
        quantised = BitsAndBytesConfig(**{f"load_in_{bits}bit": True})
        base = AutoModelForCausalLM.from_pretrained(tmp_path / "base", quantization_config=quantised)
        torch.manual_seed(0)
        return peft.get_peft_model(
            base, peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False)
        ).train()

    trainer = make_trainer(tmp_path, build())
    trainer.train()
    assert ("finds its outliers over the whole batch" in capsys.readouterr().err) == (bits == 8)
    assert_same({name: 4 * value for name, value in trainer.seen[0].items()}, reference(build(), records(), 1.0), 1e-3)


def test_a_counter_that_the_forward_pass_keeps_gets_a_notice(tmp_path, capsys, model):
    model.calls = 0
    model.register_forward_pre_hook(lambda module, _: setattr(module, "calls", module.calls + 1))
    make_trainer(tmp_path, model).train()
    assert model.calls == 0 and capsys.readouterr().err.count("changes 'calls', which is put back") == 1


def test_a_loss_that_contrasts_records_is_refused_unless_each_has_its_own_negatives(tmp_path):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    text, vision = sizes | {"vocab_size": VOCABULARY, "eos_token_id": 2}, sizes | {"image_size": 4, "patch_size": 2}
    model = CLIPModel(CLIPConfig(text_config=text, vision_config=vision))

    def collator(pairs):
        ids = torch.tensor([[5 + n, 2] for n in range(pairs)])
        return lambda _: {"input_ids": ids, "pixel_values": torch.rand(pairs, 3, 4, 4), "return_loss": True}

    with pytest.raises(ValueError, match="contrasts the records of a batch"):
        make_trainer(tmp_path, model, data_collator=collator(1)).train()
    assert flat(clipped_sum(tmp_path, model, records(), data_collator=collator(2))).norm() > 0.1
