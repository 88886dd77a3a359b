"""Unusual models are trained exactly, moved to a slower path that is exact, or refused by name."""

import copy

import pytest
import torch
from torch import nn
from transformers import GPT2LMHeadModel

from hf_flashdp import register_rule
from hf_flashdp.clipping import rules
from tests.helpers import assert_same, clipped_sum, make_trainer, records, reference, shaken, tiny


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.shift = nn.Parameter(torch.ones(16)), nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x / x.norm(dim=-1, keepdim=True) * self.gain.exp() + self.shift


class Around(nn.Module):
    def __init__(self, function, inner=None):
        super().__init__()
        self.function, self.inner = function, inner or nn.Linear(16, 16)

    def forward(self, x):
        return self.function(self, x)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(16))

    def forward(self, x):
        self.mean += x.detach().mean((0, 1))
        return x


def with_mlp(module):
    model = tiny()
    model.transformer.h[0].mlp = shaken(module)
    return model


def check(folder, model):
    assert_same(clipped_sum(folder, model, records()), reference(model, records(), 1.0))


def causal_convolution(self, x):
    return self.inner(nn.functional.pad(x.mT, (2, 0))).mT


@pytest.mark.parametrize(
    "module",
    [
        Gain(),
        nn.RMSNorm(16),
        nn.LayerNorm(16, bias=False),
        nn.Sequential(nn.Linear(16, 16), nn.ReLU(inplace=True)),
        Around(causal_convolution, nn.Conv1d(16, 16, 3)),
        Around(lambda self, x: self.inner(x.flatten(0, 1)).view_as(x)),
        Around(lambda self, x: [self.inner(x), self.inner(2 * x)][0]),
    ],
    ids=["own norm", "RMSNorm", "no bias", "in place", "convolution", "flattened", "unused call"],
)
def test_other_layers_are_exact_in_full_batches(tmp_path, capsys, module):
    check(tmp_path, with_mlp(module))
    assert "will pass through" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "path"),
    [
        (lambda self, x: self.inner(x.transpose(0, 1)).transpose(0, 1), "one at a time"),
        (lambda self, x: self.inner(x.transpose(0, 1).flatten(0, 1)).view(-1, len(x), 16).transpose(0, 1), "one at a"),
        (lambda self, x: x + self.inner(x.new_ones(6, 16)).sum(0), "one at a time"),
        (lambda self, x: self.inner(x) / len(x), "one at a time"),
        (lambda self, x: self.inner(x + 1e-9 * x.sum(0)), "one at a time"),
        (lambda self, x: self.inner(x - x.mean(1, keepdim=True)), "of the same length"),
    ],
    ids=["tokens first", "tokens first, flat", "shared input", "batch size", "faint mixing", "sees padding"],
)
def test_awkward_layers_get_a_slower_path_that_is_exact(tmp_path, capsys, function, path):
    check(tmp_path, with_mlp(Around(function)))
    assert path in capsys.readouterr().err


def test_a_model_that_needs_a_slower_path_is_refused_with_privacy_units(tmp_path):
    model = with_mlp(Around(lambda self, x: self.inner(x - x.mean(1, keepdim=True))))
    data = [{**record, "person": index // 2} for index, record in enumerate(records((3, 4, 5, 6, 7, 8, 9, 10)))]
    privacy = {"noise_multiplier": 1.0, "privacy_unit_column": "person", "max_records_per_unit": 2}
    trainer = make_trainer(tmp_path, model, data, privacy)
    with pytest.raises(ValueError, match=r"padding changes .* Train without privacy_unit_column"):
        trainer.train()
    assert trainer.privacy_report().steps == 0


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Around(lambda self, x: x - x.mean(0)), "'transformer.h.0.mlp' mixes records"),
        (Around(lambda self, x: x - x.mean(0).detach() * self.training), "'transformer.h.0.mlp' mixes records"),
        (Around(lambda self, x: x @ self.inner.weight), "'transformer.h.0.mlp.inner.weight' without passing"),
        (Around(lambda self, x: self.inner(x) + self.inner.bias), "'transformer.h.0.mlp.inner.bias' without passing"),
        (Counting(), "buffer 'transformer.h.0.mlp.mean'"),
        (
            Around(lambda self, x: self.inner(x.mT).mT, nn.BatchNorm1d(16)),
            "'transformer.h.0.mlp.inner' is a BatchNorm1d",
        ),
    ],
    ids=["mixing", "mixing in training", "weight outside", "bias outside", "buffer", "BatchNorm"],
)
def test_unsafe_layers_are_refused_by_name_before_any_step(tmp_path, module, message):
    model = with_mlp(module)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        make_trainer(tmp_path, model).train()
    assert all(torch.equal(a.cpu(), b) for a, b in zip(model.parameters(), before.parameters(), strict=True))
    assert not any("forward" in vars(module) for module in model.modules())


def test_a_bypass_that_only_real_data_triggers_is_an_error(tmp_path):
    model = with_mlp(Around(lambda self, x: x @ self.inner.weight if x.shape[1] > 8 else self.inner(x)))
    with pytest.raises(ValueError, match="without passing through clipping"):
        make_trainer(tmp_path, model).train()
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_frozen_batch_norm_in_eval_mode_stays_so(tmp_path):
    check(
        tmp_path, with_mlp(Around(lambda self, x: self.inner(x.mT).mT, nn.BatchNorm1d(16).requires_grad_(False).eval()))
    )


def test_a_loss_that_mixes_records_is_refused(tmp_path):
    def loss(outputs, labels):
        return (outputs.logits - outputs.logits.mean(0)).square().mean((1, 2))

    with pytest.raises(ValueError, match="the loss mixes records"):
        make_trainer(tmp_path, per_example_loss=loss).train()


def test_a_loss_of_the_wrong_shape_is_refused(tmp_path):
    with pytest.raises(ValueError, match="one loss per record"):
        make_trainer(tmp_path, per_example_loss=lambda outputs, _: outputs.logits.mean()).train()


class BentLogits(GPT2LMHeadModel):
    def forward(self, input_ids, attention_mask=None, labels=None):
        output = super().forward(input_ids, attention_mask=attention_mask)
        output.logits = 30 * torch.tanh(output.logits / 30)  # too slight to see in an untrained model's loss
        output["loss"] = None if labels is None else self.loss_function(output.logits, labels, self.config.vocab_size)
        return output


class ZLoss(GPT2LMHeadModel):
    def forward(self, input_ids, attention_mask=None, labels=None):
        output = super().forward(input_ids, attention_mask=attention_mask, labels=labels)
        if labels is not None:
            output.loss = output.loss + 0.01 * output.logits.logsumexp(-1).square().mean()
        return output


@pytest.mark.parametrize("cls", [BentLogits, ZLoss])
def test_the_models_own_loss_is_kept_where_the_fused_head_would_change_it(tmp_path, monkeypatch, cls):
    monkeypatch.setattr("hf_flashdp.losses.head.FusedHead.row_losses", None)
    check(tmp_path, shaken(cls(tiny().config)))


def test_a_registered_rule_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(rules, "_REGISTERED", {})
    batch_sizes = []

    def gradients(module, inputs, output_gradient):
        batch_sizes.append(len(output_gradient))
        unit = inputs[0] / inputs[0].norm(dim=-1, keepdim=True)
        return {"gain": (output_gradient * unit * module.gain.exp()).sum(1), "shift": output_gradient.sum((1, 2))}

    register_rule(Gain, gradients)
    check(tmp_path, with_mlp(Gain()))
    assert batch_sizes[-2:] == [2, 2]
    register_rule(Gain, lambda *args: {name: value.sum(0) for name, value in gradients(*args).items()})
    with pytest.raises(ValueError, match="The rule for Gain must return 'gain'"):
        check(tmp_path, with_mlp(Gain()))
