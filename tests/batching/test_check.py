"""Unusual models are trained exactly, moved to a slower path that is exact, or refused by name."""

import copy
import random

import pytest
import torch
from torch import nn
from transformers import GPT2LMHeadModel

from hf_flashdp import register_rule
from hf_flashdp.clipping import rules
from tests.helpers import assert_same, clipped_sum, make_trainer, records, reference, shaken, tiny

VOUCHED = {"records_are_independent": True}  # wrongly, in many of these: the check must still find out
batch_of_one = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4}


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
        self.bank = []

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
    assert_same(clipped_sum(folder, model, records(), VOUCHED), reference(model, records(), 1.0))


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
        (lambda self, x: self.inner(x.transpose(0, 1)).transpose(0, 1), "go in batches"),
        (
            lambda self, x: self.inner(x.transpose(0, 1).flatten(0, 1)).view(-1, len(x), 16).transpose(0, 1),
            "vectorised",
        ),
        (lambda self, x: x + self.inner(x.new_ones(6, 16)).sum(0), "vectorised"),
        (lambda self, x: self.inner(x) / len(x), "vectorised"),
        (lambda self, x: self.inner(x - x.mean(1, keepdim=True)), "vectorised"),
        (lambda self, x: self.inner(x) * (2 if x.shape[1] > 10 else 1), "vectorised"),
        (lambda self, x: x - x.mean(0) / 2, "vectorised"),
        (lambda self, x: x - x.mean(0).detach() * self.training / 2, "vectorised"),
        (lambda self, x: x @ self.inner.weight, "go in batches"),
        (lambda self, x: self.inner(x) + self.inner.bias, "go in batches"),
    ],
    ids=[
        *("tokens first", "tokens first, flat", "shared input", "batch size", "sees padding"),
        *("sees the length", "mixing", "mixing in training", "weight outside", "bias outside"),
    ],
)
def test_awkward_layers_get_a_slower_path_that_is_exact(tmp_path, capsys, function, path):
    check(tmp_path, with_mlp(Around(function)))
    assert path in capsys.readouterr().err


@pytest.mark.parametrize(
    "function", [lambda self, x: self.inner(x - x.mean(1, keepdim=True)), lambda self, x: self.inner(x) / len(x)]
)
def test_a_model_that_needs_a_slower_path_is_exact_with_privacy_units(tmp_path, function):
    model = with_mlp(Around(function))
    data = [{**record, "user": index // 2} for index, record in enumerate(records((3, 4, 5, 5, 7, 8, 9, 10)))]
    actual = clipped_sum(tmp_path, model, data, VOUCHED | {"privacy_unit_column": "user", "max_records_per_unit": 2})
    assert_same(actual, reference(model, [data[start : start + 2] for start in range(0, 8, 2)], 1.0))


@pytest.mark.parametrize(
    "function",
    [
        lambda self, x: self.inner(x) if not self.training or torch.rand(()) > 0.01 else x,
        lambda self, x: self.inner(x) * (torch.rand(16) > 0.5 * self.training),
        lambda self, x: self.inner(x) * (1 + self.training * random.random()),
    ],
    ids=["a rare skip", "one mask", "Python's generator"],
)
def test_records_never_share_a_coin(tmp_path, capsys, function):
    make_trainer(tmp_path, with_mlp(Around(function)), privacy=VOUCHED).train()
    assert "go in batches" not in capsys.readouterr().err


def remembering(self, x):
    before, self.last = getattr(self, "last", 0), x.detach().mean()
    return self.inner(x) + before


def remembering_long_records(self, x):
    if x.shape[1] > 40:
        self.inner.seen += x.detach().mean()
    return self.inner(x) + self.inner.seen


def remembering_in_a_list(self, x):
    self.bank.append(x.detach().mean())
    return self.inner(x) + sum(self.bank)


@pytest.mark.parametrize("function", [remembering, remembering_long_records, remembering_in_a_list])
def test_no_record_reaches_a_later_one_through_the_models_state(tmp_path, function):
    model, data = with_mlp(Around(function)), records((50, 45, 9, 4))
    model.transformer.h[0].mlp.inner.register_buffer("seen", torch.zeros(()))
    trainer = make_trainer(tmp_path, copy.deepcopy(model), data, args=batch_of_one)
    trainer.train()
    alone = [reference(model, [record], 1.0) for record in data]
    assert_same(trainer.seen[0], {name: sum(one[name] for one in alone) / 4 for name in alone[0]})
    assert trainer.model.transformer.h[0].mlp.inner.seen == 0


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Counting(), "buffer 'transformer.h.0.mlp.mean'"),
        (
            Around(lambda self, x: x + self.inner.bias.data.add_(x.mean().item())),
            "parameter 'transformer.h.0.mlp.inner",
        ),
        (
            Around(lambda self, x: self.inner(x.mT).mT, nn.BatchNorm1d(16)),
            "'transformer.h.0.mlp.inner' is a BatchNorm1d",
        ),
    ],
    ids=["buffer", "parameter", "BatchNorm"],
)
def test_unsafe_layers_are_refused_by_name_before_any_step(tmp_path, module, message):
    model = with_mlp(module)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        make_trainer(tmp_path, model).train()
    assert torch.equal(model.lm_head.weight.cpu(), before.lm_head.weight)
    assert not any("forward" in vars(module) for module in model.modules())


def test_a_bypass_that_only_real_data_triggers_takes_plain_autograd_without_a_word(tmp_path, capsys):
    check(tmp_path, with_mlp(Around(lambda self, x: x @ self.inner.weight if x.shape[1] == 12 else self.inner(x))))
    assert "will pass through" not in capsys.readouterr().err


@pytest.mark.parametrize("threshold", [50, 1030])
def test_a_users_code_is_never_padded_beyond_the_length_that_was_checked(tmp_path, threshold):
    model = tiny(max_position_embeddings=1100, num_hidden_layers=1)
    model.transformer.h[0].mlp = Around(lambda self, x: self.inner(x) * (3 if x.shape[1] > threshold else 1))
    data = records((4, 9, 7, threshold + 9))
    assert_same(clipped_sum(tmp_path, model, data, VOUCHED), reference(model, data, 1.0))


def test_a_frozen_batch_norm_in_eval_mode_stays_so(tmp_path):
    check(
        tmp_path, with_mlp(Around(lambda self, x: self.inner(x.mT).mT, nn.BatchNorm1d(16).requires_grad_(False).eval()))
    )


def test_per_example_loss_sees_one_record_at_its_own_length(tmp_path):
    seen = []

    def loss(outputs, labels):
        seen.append((tuple(outputs.logits.shape[:2]), tuple(labels.shape)))
        return outputs.logits.square().mean((1, 2)) * len(labels)

    def alone(model, record):
        return model(torch.tensor([record["input_ids"]])).logits.square().mean()

    model = tiny()
    assert_same(
        clipped_sum(tmp_path, model, records(), per_example_loss=loss), reference(model, records(), 1.0, loss=alone)
    )
    assert sorted(seen) == [((1, length), (1, length)) for length in (4, 7, 9, 12)]


def test_a_loss_of_the_wrong_shape_is_refused(tmp_path):
    with pytest.raises(ValueError, match="one loss per record"):
        make_trainer(tmp_path, per_example_loss=lambda outputs, _: outputs.logits.mean(2)).train()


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

    register_rule(Gain, gradients)  # which needs no records_are_independent
    assert_same(clipped_sum(tmp_path, with_mlp(Gain()), records()), reference(with_mlp(Gain()), records(), 1.0))
    assert batch_sizes[-2:] == [2, 2]
    register_rule(Gain, lambda *args: {name: value.sum(0) for name, value in gradients(*args).items()})
    with pytest.raises(ValueError, match="The rule for Gain must return 'gain'"):
        check(tmp_path, with_mlp(Gain()))
