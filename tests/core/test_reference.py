"""The core is a whole DP-SGD by itself, and a real run's faster parts agree with it."""

import copy
import dataclasses

import pytest
import torch
from scipy import stats
from torch import nn
from transformers import default_data_collator

from hf_flashdp import PrivacyArguments, PrivateRun
from hf_flashdp.core import noise
from hf_flashdp.core.accumulators import Accumulators
from hf_flashdp.core.clipper import ReferenceClipper
from hf_flashdp.core.draws import Draws, Records
from hf_flashdp.core.groups import Bounds, partition, trainable_parameters
from hf_flashdp.core.ledger import Charge, Ledger
from hf_flashdp.core.plan import Plan, Sampling
from hf_flashdp.core.randomness import Secret
from hf_flashdp.core.statistics import AdaptiveBounds
from hf_flashdp.core.step import PrivateStep
from hf_flashdp.core.units import Units
from tests.helpers import assert_same, flat, records, reference, tiny

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0|insecure_seed is")
CPU = torch.device("cpu")
DATA = [{**record, "user": index % 7} for index, record in enumerate(records([9, 4, 12, 7, 5] * 3))]
BY_USER = {"privacy_unit_column": "user", "max_records_per_unit": 2}


def collate(rows):
    return default_data_collator([{key: value for key, value in row.items() if key != "user"} for row in rows])


def gradients(model):
    return {name: parameter.grad.double() for name, parameter in model.named_parameters()}


def core_steps(model, privacy, batch_size, count, window=128, loss=lambda model, record: model(**record).loss):
    """Each step's gradient, from nothing but `core/`."""
    units = Units(DATA, privacy.privacy_unit_column, privacy.max_records_per_unit)
    plan, secret = Plan.derive(privacy, Sampling(units.count, batch_size), "", count), Secret.from_seed(0)
    groups, sums, parameters = partition(model, privacy.clipping), Accumulators(CPU), trainable_parameters(model)
    bounds = Bounds(len(groups), privacy.per_sample_max_grad_norm, privacy.clipping_function, CPU)
    adaptive = [AdaptiveBounds(bounds, torch.ones(len(groups)), 0.0, 0)] if privacy.clipping == "adaptive" else []
    draws = Draws(plan, Records(DATA, collate, units), Secret(secret.key("sampling")), window=window)
    step, clipper = (
        PrivateStep(plan, draws, sums, Ledger(), secret, adaptive),
        ReferenceClipper(model, loss, groups, bounds, sums, batch_size),
    )
    with sums.holding(parameters, {name: parameter.shape for name, parameter in parameters.items()}):
        results = [(step(clipper), gradients(model))[1] for _ in range(count)]
        with pytest.raises(RuntimeError, match="pass the planned privacy budget"):
            step(clipper)
    assert step.ledger.entries == [(plan.noise_multiplier, batch_size / units.count, count)]
    return results


@pytest.mark.parametrize("window", [128, 4])
def test_the_core_alone_gives_the_mean_of_the_clipped_gradients(window):
    model = tiny()
    (result,) = core_steps(model, PrivacyArguments(noise_multiplier=0), len(DATA), 1, window)
    assert_same({name: len(DATA) * value for name, value in result.items()}, reference(model, DATA, 1.0))


def test_the_core_alone_adds_noise_of_sigma_c_over_b():
    privacy = PrivacyArguments(noise_multiplier=500.0, per_sample_max_grad_norm=0.1)
    first, second = (flat(step) / (500 * 0.1 / 5) for step in core_steps(tiny(), privacy, 5, 2))
    assert stats.kstest(first, "norm").pvalue > 1e-3 and abs((first * second).mean()) < 0.05


@pytest.mark.parametrize(
    "settings",
    [{}, {"clipping": "flat"}, {"clipping": "adaptive"}, {"clipping_function": "automatic"}, BY_USER],
    ids=str,
)
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_the_batched_clipper_agrees_with_the_cores(kind, settings):
    model, privacy = tiny(kind), PrivacyArguments(noise_multiplier=0, insecure_seed=0, **settings)
    expected = core_steps(copy.deepcopy(model), privacy, 4, 3)
    with PrivateRun(model, DATA, privacy, batch_size=4, steps=3, micro_batch_size=3, data_collator=collate) as run:
        for step in run:
            assert_same(gradients(model), expected[step - 1])


def test_a_step_that_fails_leaves_no_raw_sum_even_in_a_gradient_that_was_kept():
    model, calls, kept = tiny(), [], []

    def loss(model, record):
        calls.append(1)
        if len(calls) == len(DATA) + 3:
            raise KeyboardInterrupt
        return model(**record).loss

    class Keeping(Accumulators):
        def publish(self):
            super().publish()
            kept.extend(parameter.grad for parameter in self.parameters.values())

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(globals(), "Accumulators", Keeping)
        core_steps(model, PrivacyArguments(noise_multiplier=1.0), len(DATA), 2, loss=loss)
    assert kept and not any(value.any() for value in kept) and all(p.grad is None for p in model.parameters())


def test_a_plan_cannot_be_changed_even_through_the_users_arguments():
    privacy = PrivacyArguments(noise_multiplier=1.0)
    plan = Plan.derive(privacy, Sampling(10, 2), "", 3, Ledger([Charge("a", "training", "", 2.0, 0.5, 4)], ["a"]))
    privacy.per_sample_max_grad_norm = 9.0
    assert plan.privacy.per_sample_max_grad_norm == 1 and plan.steps == range(4, 7)
    for part, name in ((plan, "noise_multiplier"), (plan.privacy, "clipping"), (plan.sampling, "batch_size")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, name, 1)


def test_the_plain_noise_is_normal_in_its_tails_too():
    values = torch.zeros(2**20)
    noise.add_noise([values], 3.0, bytes(32))
    assert stats.kstest(values / 3, "norm").pvalue > 1e-3 and values.all()
    assert stats.binomtest(int((values.abs() > 9).sum()), len(values), 2 * stats.norm.sf(3)).pvalue > 1e-3


def test_sixteen_bit_gradients_take_no_memory_beside_the_sums():
    sizes = {"a": (3 * 2**20 + 5, torch.bfloat16), "b": (7, torch.float32), "c": (70, torch.bfloat16)}
    parameters = {name: nn.Parameter(torch.zeros(size, dtype=dtype)) for name, (size, dtype) in sizes.items()}
    sums = Accumulators(CPU)
    with sums.holding(parameters, {name: parameter.shape for name, parameter in parameters.items()}):
        expected = {name: sums.total_of(name).normal_().clone() for name in parameters}
        sums.publish()
    assert all(torch.equal(value.grad, expected[name].to(value.dtype)) for name, value in parameters.items())
    assert len({parameter.grad.untyped_storage().data_ptr() for parameter in parameters.values()}) == 1
