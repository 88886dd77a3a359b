"""Random small models of well-behaved and ill-behaved parts: no record moves the sum by more than C."""

import random

import numpy as np
import pytest
import torch
from torch import nn

from hf_flashdp import PrivacyArguments, PrivateRun
from tests.batching.test_vectorised import passes_alone
from tests.helpers import VOCABULARY, shaken

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0|insecure_seed is")
WIDTH, C, RARE = 6, 0.01, VOCABULARY - 1  # the vocabulary of the check's made-up records stops short of RARE


class Part(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.layer, self.memory = function, nn.Linear(WIDTH, WIDTH), []

    def forward(self, x, is_rare):
        return self.function(self, x, is_rare)


def gathered(self, x, is_rare):
    result = x.clone()
    result[is_rare] = self.layer(x[is_rare])
    return result


def remembering(self, x, is_rare):
    self.memory += [9.0] * bool(is_rare.any())
    return self.layer(x) + sum(self.memory)


WELL_BEHAVED = [
    lambda self, x, _: self.layer(x).tanh(),
    lambda self, x, _: self.layer(x.flatten(0, 1)).view_as(x),
    lambda self, x, _: x @ self.layer.weight,
    gathered,
    lambda self, x, is_rare: gathered(self, x, is_rare) if is_rare.any() else x,
]
# The check can see these, so they must be found even if the user vouches for them.
SEEN = [
    lambda self, x, _: self.layer(x - x.mean(0) / 2),
    lambda self, x, _: self.layer(x) / x.shape[1] if self.training else x,
    lambda self, x, _: self.layer(x - x.mean(1, keepdim=True) * self.training / 2),
    lambda self, x, _: self.layer(x) * len(x),
]
UNSEEN = [
    lambda self, x, is_rare: self.layer(x) * (-5 if is_rare.any() else 1),
    lambda self, x, _: self.layer(x.roll(1, 0) if len(x) > 3 else x),
    remembering,
]
HOOKS = [lambda _, __, x: x * x.shape[1] ** -0.5, lambda _, __, x: x / x.detach().abs().max()]


class Model(nn.Module):
    def __init__(self, functions):
        super().__init__()
        self.words, self.rare = nn.Embedding(RARE, WIDTH), nn.Parameter(torch.ones(WIDTH), requires_grad=False)
        self.parts, self.out, self.calibration = (
            nn.ModuleList(map(Part, functions)),
            nn.Linear(WIDTH, 2),
            nn.Linear(2, 2),
        )

    def forward(self, input_ids, attention_mask=None):
        is_rare = input_ids == RARE
        x = self.words(input_ids % RARE) + is_rare[..., None] * self.rare
        for part in self.parts:
            x = x + part(x, is_rare)
        return self.out(x)


def clipped_sum(seed, rows):
    choose = random.Random(seed)
    is_vouched = seed % 2 == 1
    torch.manual_seed(seed)
    model = shaken(Model(choose.choices(WELL_BEHAVED * 2 + SEEN + ([] if is_vouched else UNSEEN * 2), k=3)))
    if choose.random() < 0.3:
        model.words.register_forward_hook(choose.choice(HOOKS))
    last = model.calibration if choose.random() < 0.3 else nn.Identity()
    privacy = PrivacyArguments(
        noise_multiplier=0,
        per_sample_max_grad_norm=C,
        clipping=choose.choice(["flat", "per_layer"]),
        records_are_independent=is_vouched,
    )
    keywords = {
        "per_example_loss": lambda outputs, labels: (last(outputs.mean(1).repeat(2, 1)) - labels).square().mean()
    }
    with PrivateRun(model, rows, privacy, batch_size=len(rows), steps=1, micro_batch_size=8, **keywords) as run:
        list(run)
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.requires_grad]).double() * len(rows)


@pytest.mark.parametrize("seed", [*range(24), *(pytest.param(n, marks=pytest.mark.slow) for n in range(24, 200))])
def test_one_more_record_moves_the_sum_by_at_most_c(seed):
    choose = random.Random(seed)
    rows = [{"input_ids": choose.choices(range(1, RARE), k=choose.randint(4, 6)), "labels": [1.0, -1.0]}] * 7
    odd = {"input_ids": [RARE] * 8 + choose.choices(range(1, RARE), k=choose.choice([0, 16])), "labels": [-90.0, 70.0]}
    assert (clipped_sum(seed, [odd, *rows]) - clipped_sum(seed, rows)).norm() <= C * (1 + 1e-4)


def keeping(self, x, _):
    self.last = getattr(self, "last", 0) + x.detach().mean()
    return self.layer(x) + self.last


# vmap can run these, and in a padded batch each would join the records.
VECTORISED = [
    *WELL_BEHAVED[:3],
    *SEEN,
    keeping,
    lambda self, x, is_rare: self.layer(x) * torch.where(is_rare.any(), -5, 1),
    lambda self, x, _: self.layer(x.roll(1, 0)),
    lambda self, x, _: self.layer(x / x.abs().max()),
    lambda self, x, _: x + self.layer(torch.ones(4, WIDTH)).sum(0),
    lambda self, x, _: self.layer(x.flatten(0, 1).sort(0).values.view_as(x)),
    lambda self, x, _: self.layer(x) * self.layer.bias + self.layer.weight.sum(0),
]
GOING_ALONE = [*UNSEEN[::2], lambda self, x, _: self.layer(x) * (1 + 0 * np.random.rand())]


def vectorised_sum(seed, rows):
    choose = random.Random(seed)
    torch.manual_seed(seed)
    parts = choose.choices(VECTORISED, k=3) + choose.choices(GOING_ALONE, k=seed % 4 == 3)
    model = shaken(Model(parts))
    model.words.register_forward_hook(choose.choice(HOOKS))
    clipping = choose.choice(["flat", "per_layer"])
    privacy = PrivacyArguments(noise_multiplier=0, per_sample_max_grad_norm=C, clipping=clipping)

    def loss(model, batch):
        return (model(batch["input_ids"]).mean(1) - batch["labels"]).square().mean()

    run = PrivateRun(model, rows, privacy, batch_size=len(rows), steps=1, compute_loss=loss)
    with run, passes_alone() as alone:
        list(run)
    assert alone.call_count == (len(rows) if len(parts) > 3 else 0)
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.requires_grad]).double() * len(rows)


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 60))])
def test_one_more_record_in_a_vectorised_pass_moves_the_sum_by_at_most_c(seed):
    choose = random.Random(seed)
    rows = [{"input_ids": choose.choices(range(1, RARE), k=6), "labels": [1.0, -1.0]}] * 7
    odd = {"input_ids": [RARE] * 6, "labels": [-90.0, 70.0]}
    assert (vectorised_sum(seed, [odd, *rows]) - vectorised_sum(seed, rows)).norm() <= C * (1 + 1e-4)
