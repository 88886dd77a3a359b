"""Anyone's model and loss run many records at once, and each record gets the gradient that it has alone."""

import contextlib
import random
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset, default_collate
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS
from transformers.models.llama import modeling_llama

from hf_flashdp import PrivacyArguments, PrivateRun
from hf_flashdp.clipping.clipper import BatchClipper
from tests.helpers import assert_same, clipped_sum, records, reference, shaken, tiny

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0")
C = 0.05


class Net(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x).flatten(1)[:, :3]


def floats(*shape):
    return torch.randn(6, *shape)


def tokens():
    return torch.randint(9, (6, 5))


MODELS = {
    "perceptron": lambda: (nn.Sequential(nn.Linear(4, 8), nn.ReLU(True), nn.LayerNorm(8), nn.Linear(8, 3)), floats(4)),
    "images": lambda: (
        Net(
            lambda net, x: net.second(net.norm(net.first(x)).relu()),
            first=nn.Conv2d(2, 4, (3, 2), stride=(2, 1), padding=(1, 0), dilation=(1, 2)),
            norm=nn.GroupNorm(2, 4),
            second=nn.Conv2d(4, 4, 2, groups=2),
        ),
        floats(2, 7, 6),
    ),
    "words": lambda: (
        Net(
            lambda net, x: net.filters((net.words(x) + net.places(torch.arange(5))).mT).amax(2),
            words=nn.Embedding(9, 4, padding_idx=0),
            places=nn.Embedding(5, 4),
            filters=nn.Conv1d(4, 3, 3, padding=1),
        ),
        tokens(),
    ),
    "a tied and reused weight": lambda: (
        Net(
            lambda net, x: net.inner(net.inner(net.words(x))).mean(1) @ net.words.weight.T + net.inner.bias[0],
            words=nn.Embedding(9, 4),
            inner=nn.Linear(4, 4),
        ),
        tokens(),
    ),
    "attention": lambda: (
        Net(lambda net, x: net.block(x), block=nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)),
        floats(5, 4),
    ),
    "a learnt mask": lambda: (
        Net(
            lambda net, x: functional.scaled_dot_product_attention(*[net.inner(x)[:, None]] * 3, attn_mask=net.bias),
            inner=nn.Linear(4, 4),
            bias=nn.Parameter(torch.zeros(5, 5)),
        ),
        floats(5, 4),
    ),
    "a batch statistic": lambda: (Net(lambda net, x: (y := net.inner(x)) / y.std(), inner=nn.Linear(4, 3)), floats(4)),
}


def classify(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1])


@contextlib.contextmanager
def passes_alone():
    with mock.patch.object(BatchClipper, "run_alone", autospec=True, side_effect=BatchClipper.run_alone) as alone:
        yield alone


def stepped(model, data, loss=classify, precision=None, **privacy):
    """The clipped sum of one step over all the rows, and how many units went alone in it."""
    privacy = PrivacyArguments(noise_multiplier=0.0, per_sample_max_grad_norm=C, **privacy)
    size = len(data) // (privacy.max_records_per_unit or 1)
    run = PrivateRun(model, data, privacy, batch_size=size, steps=1, compute_loss=loss, mixed_precision=precision)
    with run, passes_alone() as alone:
        list(run)
    return {name: size * value.grad for name, value in model.named_parameters()}, alone.call_count


def expected(model, rows, loss=classify, flat=False):
    return reference(model, rows, C, flat, loss=lambda each, row: loss(each, default_collate([row])))


@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
@pytest.mark.parametrize("name", MODELS)
def test_an_own_model_is_vectorised_and_exact(name, clipping):
    torch.manual_seed(0)
    model, inputs = MODELS[name]()
    rows = [{0: x, 1: torch.tensor(index % 3)} for index, x in enumerate(inputs)]
    wanted = expected(shaken(model), rows, flat=clipping == "flat")
    found, alone = stepped(model, TensorDataset(inputs, torch.arange(6) % 3), clipping=clipping)
    assert_same(found, wanted)
    assert alone == 0


@pytest.mark.parametrize("setting", ["units", "bf16", "triton"])
def test_it_serves_units_mixed_precision_and_the_kernels(setting):
    torch.manual_seed(0)
    model, inputs = MODELS["words"]()
    rows = [{0: x, 1: torch.tensor(index % 3), "user": index % 3} for index, x in enumerate(inputs)]
    units = {"privacy_unit_column": "user", "max_records_per_unit": 2} if setting == "units" else {}
    wanted = expected(model, [rows[user::3] for user in range(3)] if units else rows)
    backend = "triton" if setting == "triton" else "torch"
    found, alone = stepped(model, rows, precision="bf16" if setting == "bf16" else None, dp_backend=backend, **units)
    assert_same(found, wanted, 0.05 if setting == "bf16" else 1e-4)
    assert alone == 0


def test_an_unlisted_model_with_masks_and_a_record_without_labels(tmp_path, capsys):
    model, data = tiny("stablelm"), [{**row, "attention_mask": [1] * 6} for row in records([6] * 4)]
    data[1] |= {"attention_mask": [1, 0, 1, 1, 1, 1], "labels": [5, -100, 6, 7, 8, 9]}
    data[2]["labels"] = [-100] * 6
    assert_same(clipped_sum(tmp_path, model, data), reference(model, data, 1.0))
    assert "vectorised, because 'StableLmForCausalLM' is a" in capsys.readouterr().err


PRIVATE = np.random.default_rng(0)
COINS = {
    "torch": lambda: torch.rand(()),
    "Python": random.random,
    "NumPy": np.random.random,
    "its own": PRIVATE.random,
    "a fresh one": lambda: np.random.default_rng().random(),
    "a fresh one of Python's": lambda: random.Random().random(),
}


@pytest.mark.parametrize("name", COINS)
def test_no_two_records_share_a_coin(name):
    model, data = nn.Linear(1, 1, bias=False), TensorDataset(torch.ones(128, 1))
    found, alone = stepped(model, data, lambda model, batch: model(batch[0]).sum() * (COINS[name]() - 0.5) * 1e3)
    assert abs(found["weight"]) < 0.6 * 128 * C and alone == (0 if name == "torch" else 128)


def test_a_coin_that_only_some_shapes_toss_is_not_shared_either(capsys):
    rows = [(torch.ones(1 + bool(index), 1),) for index in range(129)]

    def loss(model, batch):
        return model(batch[0]).sum() * (1 if batch[0].shape[1] == 1 or PRIVATE.random() < 0.5 else -1)

    found, alone = stepped(nn.Linear(1, 1, bias=False), rows, loss)
    assert abs(found["weight"]) < 0.6 * 128 * C and alone == 128 and "will pass" not in capsys.readouterr().err


def test_what_vmap_cannot_run_goes_alone_and_the_line_is_named(capsys):
    def loss(model, batch):
        batch[0].mul_(2)
        return classify(model, batch) * (2 if batch[0].sum() > 0 else 1)

    model, rows = nn.Linear(4, 3), [{0: x, 1: torch.tensor(1)} for x in floats(4)]
    wanted = expected(model, rows, loss)
    assert_same(stepped(model, rows, loss)[0], wanted)
    assert f"test_vectorised.py:{loss.__code__.co_firstlineno + 2}" in capsys.readouterr().err


def test_a_tensor_that_the_loss_keeps_stays_usable():
    kept = []
    stepped(nn.Linear(4, 3), TensorDataset(floats(4)), lambda m, b: kept.append(loss := m(b[0]).sum()) or loss)
    assert len(kept) >= 6 and torch.stack(kept).isfinite().all()


def test_a_hook_that_vmap_would_skip_is_found():
    def loss(model, batch):
        if (hidden := model(batch[0])).requires_grad:
            hidden.register_hook(torch.neg)
        return functional.cross_entropy(hidden, batch[1])

    model, rows = nn.Linear(4, 3), [{0: x, 1: torch.tensor(1)} for x in floats(4)]
    wanted = expected(model, rows, loss)
    assert_same(stepped(model, rows, loss)[0], wanted)


def test_a_loss_that_compares_records_is_warned_of(capsys):
    def in_batch_negatives(model, batch):
        vectors = model(batch[0])
        return functional.cross_entropy(vectors @ vectors.T, torch.arange(len(vectors)))

    stepped(nn.Linear(4, 3), TensorDataset(floats(4)), in_batch_negatives)
    assert "the loss has no gradient" in capsys.readouterr().err


def test_overlapping_runs_leave_no_patch_in_transformers():
    before = ALL_ATTENTION_FUNCTIONS["sdpa"], modeling_llama.apply_rotary_pos_emb
    privacy = PrivacyArguments(noise_multiplier=1.0)
    runs = [PrivateRun(tiny("llama"), records(), privacy, batch_size=2, steps=1).__enter__() for _ in range(2)]
    for run in runs:
        list(run)
        assert (ALL_ATTENTION_FUNCTIONS["sdpa"], modeling_llama.apply_rotary_pos_emb) == before
        run.__exit__()
