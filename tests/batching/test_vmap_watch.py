"""Common idioms that vmap would run without complaint, and wrongly. Each must give what the records give alone."""

import abc
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.batching.test_vectorised import C, Net, classify, expected, stepped
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore")


def rows_of(inputs):
    return [{0: x, 1: torch.tensor(index % 3)} for index, x in enumerate(inputs)]


def test_an_error_that_the_users_code_catches_costs_only_its_own_record():
    def skipping(model, batch):
        try:
            return classify(model, batch)
        except (IndexError, RuntimeError):
            return 0 * model(batch[0]).sum()

    model, rows = nn.Linear(4, 3), rows_of(torch.randn(6, 4))
    wanted = expected(model, rows[1:])
    rows[0][1] = torch.tensor(99)
    assert_same(stepped(model, rows, skipping)[0], wanted)


def clamped(gradient):
    return gradient.clamp(-50, 50)  # which made-up records stay within


class ClipsItsGradient(torch.autograd.Function):
    forward = staticmethod(lambda x: x.clone())
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, gradient: gradient / (gradient.norm() / 50).clamp(min=1))
    vmap = staticmethod(lambda _, axes, x: (ClipsItsGradient.apply(x), axes[0]))


def with_guarded_hook(net, x):
    hidden = net.first(x)
    if hidden.requires_grad:
        hidden.register_hook(clamped)
    return net.second(hidden)


@pytest.mark.parametrize("idiom", ["guarded", "own rule", "register_full_backward_hook", "register_backward_hook"])
def test_what_changes_a_gradient_on_its_way_back_is_kept(idiom):
    functions = {
        "guarded": with_guarded_hook,
        "own rule": lambda net, x: net.second(ClipsItsGradient.apply(net.first(x))),
    }
    function = functions.get(idiom, lambda net, x: net.second(net.between(net.first(x))))
    model = Net(function, first=nn.Linear(4, 4), between=nn.Tanh(), second=nn.Linear(4, 3))
    if idiom not in functions:
        getattr(model.between, idiom)(lambda _, inputs, __: (clamped(inputs[0]),))

    def loss(model, batch):
        return classify(model, batch) * (1 + 1e4 * (batch[1] == 2).sum())

    rows = rows_of(torch.randn(6, 4))
    wanted = expected(model, rows, loss, flat=True)
    found, alone = stepped(model, rows, loss, clipping="flat")
    assert_same(found, wanted)
    assert alone == len(rows)


def test_a_functional_embedding_leaves_its_padding_row_alone():
    model = Net(lambda net, x: functional.embedding(x, net.table, 1), table=nn.Parameter(torch.randn(5, 3)))
    rows = rows_of(torch.tensor([[1], [2], [1], [1]]))
    wanted = expected(model, rows)
    assert_same(stepped(model, rows)[0], wanted)


def test_a_projection_from_a_fixed_seed_is_the_same_for_every_record():
    def project(net, x):
        torch.rand(1)  # so that the pass counts as random, and is not compared
        with torch.random.fork_rng():
            torch.manual_seed(0)
            matrix = torch.randn(4, 4)
        return net.inner(x @ matrix)

    model, rows = Net(project, inner=nn.Linear(4, 3)), rows_of(torch.randn(6, 4))
    wanted = expected(model, rows)
    assert_same(stepped(model, rows)[0], wanted)


def seeding(draw, seed):
    def function(net, x):
        drawn = draw()
        seed(0)
        return drawn

    return function


@pytest.mark.parametrize(
    ("source", "draw"),
    [
        (lambda: torch.Generator().manual_seed(0), lambda net, _: torch.rand((), generator=net.source)),
        (lambda: np.random.default_rng(0), lambda net, _: net.source.random()),
        (lambda: np.random.RandomState(0), lambda net, _: net.source.rand()),
        (lambda: random.Random(0), lambda net, _: net.source.random()),
        (lambda: None, seeding(lambda: torch.rand(()), torch.manual_seed)),
        (lambda: None, seeding(np.random.rand, np.random.seed)),
        (lambda: None, seeding(random.random, random.seed)),
    ],
)
def test_no_records_draws_follow_a_known_seed(source, draw):
    def draws():
        seen = []

        def function(net, x):
            number = draw(net, x)
            seen.append(float(number))
            return net.inner(x) * number

        stepped(Net(function, inner=nn.Linear(4, 3), source=source()), rows_of(torch.ones(3, 4)))
        return seen[-3:]

    assert len({*draws(), *draws()}) == 6


def test_an_object_of_an_abstract_class_carries_nothing_from_record_to_record():
    class Memory(abc.ABC):  # noqa: B024
        last = 0.0

    def remembering(net, x):
        net.memory.last += float(x.sum())
        return net.inner(x * net.memory.last)

    model = Net(remembering, inner=nn.Linear(4, 3), memory=Memory())
    stepped(model, rows_of(torch.randn(4, 4)))
    assert model.memory.last == 0


def test_an_array_that_a_pass_changes_is_put_back():
    def centred(net, x):
        net.mean += x[0].numpy()
        return net.inner(x - torch.tensor(net.mean).float() / 2)

    model = Net(centred, inner=nn.Linear(4, 3), mean=np.zeros(4))
    rows = rows_of(torch.randn(4, 4))
    first, second = (stepped(model, some, clipping="flat")[0] for some in (rows, rows[1:]))
    assert not model.mean.any()
    assert torch.cat([(first[name] - second[name]).flatten() for name in first]).norm() <= C * 1.0001
