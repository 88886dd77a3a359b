"""Plain autograd, one unit at a time, trains what no rule can follow."""

import peft
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from hf_flashdp.clipping.tape import Tape
from tests.helpers import VOCABULARY, assert_same, clipped_sum, make_trainer, records, reference, shaken, tiny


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
    make_trainer(tmp_path, model, args={"label_smoothing_factor": 0.1}).train()
    assert len(held) == 4 * len(list(model.parameters())) and max(held) == 0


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


@pytest.mark.parametrize("bits", [4, 8])
def test_qlora_matches(tmp_path, capsys, bits):
    from transformers import AutoModelForCausalLM, BitsAndBytesConfig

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
