"""One more record moves each group's sum by at most the group's bound, and moves nothing else."""

import math

import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from transformers import DataCollatorForSeq2Seq, default_data_collator

from hf_flashdp import PrivacyArguments
from hf_flashdp.core.draws import Records
from hf_flashdp.core.groups import Bounds, partition
from hf_flashdp.core.plan import Plan, Sampling
from hf_flashdp.core.units import Units
from hf_flashdp.fusions import attention as shortcuts
from hf_flashdp.losses.token_tasks import CausalLM
from hf_flashdp.parallel.layout import Layout
from hf_flashdp.run.job import Job
from hf_flashdp.run.steps import steps_of
from hf_flashdp.spending.account import Account
from tests.helpers import assert_same, clipped_sum, flat, make_trainer, records, reference, tiny, tiny_tokenizer

C = 0.1


def sums(model, device, draws, size=3, autocast=None, norm=C, **privacy):
    """The clipped sum for each draw of units, and the groups."""
    privacy = PrivacyArguments(noise_multiplier=1.0, per_sample_max_grad_norm=norm, **privacy)
    layout, account, results, one = Layout(device), Account(), [], records([4])
    count = len(partition(model, privacy.clipping))
    bounds = Bounds(count, norm, privacy.clipping_function, device)
    if privacy.clipping == "adaptive":
        bounds.rescale(torch.linspace(0.1, 3, count, device=device))
    plan, given = (
        Plan.derive(privacy, Sampling(1, 1), "", 1),
        Records(one, default_data_collator, Units(one, None, None)),
    )
    with steps_of(
        Job(plan, model.to(device), given, CausalLM(model), layout, account, size, autocast), bounds
    ) as steps:
        for units in draws:
            layout.clear()
            with steps.clipper.stepping():
                steps.clipper.add(steps.clipper.cut([[default_data_collator([r]) for r in u] for u in units]), None)
            results.append({name: layout.total_of(name).double().cpu() for name in layout.parameters})
    settings = steps.clipper.settings
    return results, list(zip(settings.groups, settings.bounds.values.tolist(), strict=True))


def neighbours(backend, count):
    @settings(
        max_examples=count, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
    )
    @given(
        kind=st.sampled_from(["gpt2", "llama", "opt", "gemma2"]),
        tied=st.booleans(),
        clipping=st.sampled_from(["per_layer", "flat", "adaptive"]),
        function=st.sampled_from(["abadi", "automatic"]),
        autocast=st.sampled_from([None, torch.bfloat16, torch.float16]),
        lengths=st.lists(st.lists(st.integers(2, 30), min_size=1, max_size=2), min_size=1, max_size=4),
        size=st.integers(1, 4),
        # Clipping every record hides a loss whose scale depends on the batch, so some bounds are loose.
        norm=st.sampled_from([C, 100 * C]),
    )
    @example("gpt2", True, "per_layer", "abadi", None, [[30], [2], [3], [5]], 2, C)
    @example("gpt2", True, "per_layer", "abadi", None, [[30], [2], [3], [5]], 4, 100 * C)
    def check(kind, tied, clipping, function, autocast, lengths, size, norm):
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        units = [records(unit, seed) for seed, unit in enumerate(lengths)]
        options = {"clipping": clipping, "clipping_function": function, "dp_backend": backend, "norm": norm}
        model = tiny(kind, tie_word_embeddings=tied, num_hidden_layers=1)
        (whole, without, alone), groups = sums(model, device, [units, units[1:], units[:1]], size, autocast, **options)
        assert sum(bound**2 for _, bound in groups) == pytest.approx(norm**2)
        # The other records' gradients are rounded differently in a batch of another shape.
        slack = 1e-4 if autocast is None else 4 * torch.finfo(autocast).eps * (len(units) - 1) + 1e-4
        for names, bound in groups:
            assert flat({name: alone[name] for name in names}).norm() <= bound * (1 + 1e-5)
            assert flat({name: whole[name] - without[name] for name in names}).norm() <= bound * (1 + slack)
        assert (flat(whole) - flat(without) - flat(alone)).norm() <= slack * flat(whole).norm()

    return check


test_one_more_unit_moves_each_group_by_at_most_its_bound = neighbours("torch", 40)
test_one_more_unit_moves_each_group_by_at_most_its_bound_on_triton = neighbours("triton", 8)


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_poisoned_record_adds_zero_and_leaves_the_others_alone(device, poison, clipping, backend):
    model, data = tiny("llama", num_hidden_layers=1), records()
    bad = {"input_ids": [5, 1, 6, 7, 8], "labels": [5, 1, 6, 7, 8]}
    model.model.embed_tokens.weight.data[1] = poison
    (result,), _ = sums(model, device, [[[r] for r in (*data, bad)]], clipping=clipping, dp_backend=backend)
    assert_same(result, reference(model, data, C, flat=clipping == "flat"))


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e3])
@pytest.mark.parametrize("lengths", [(130, 130, 130), (100, 140, 7)], ids=["unpadded", "padded"])
def test_the_blocked_attention_keeps_records_apart(monkeypatch, lengths, poison):
    calls, blocked = [], shortcuts.attention
    monkeypatch.setattr(shortcuts, "attention", lambda *args: calls.append(1) or blocked(*args))
    # A dropout that takes the blocked path, and never drops.
    model = tiny(attn_pdrop=1e-9, max_position_embeddings=140, num_hidden_layers=1, tie_word_embeddings=False)
    model.transformer.wte.weight.data[1, 0] = poison
    odd, *data = records(lengths)
    odd["input_ids"][50] = 1
    (result,), _ = sums(model, torch.device("cpu"), [[[record] for record in (odd, *data)]])
    assert calls
    assert_same(result, reference(model, [odd, *data], C))


def test_a_poisoned_record_leaves_no_trace_in_a_run(tmp_path):
    runs = []
    for last in ({"input_ids": [5, 1, 6], "labels": [5, 1, 6]}, {"input_ids": [5, 4, 6], "labels": [-100] * 3}):
        model = tiny("llama")
        model.model.embed_tokens.weight.data[1] = math.nan
        privacy, args = (
            {"noise_multiplier": 1.0, "insecure_seed": 0},
            {"max_steps": 3, "logging_steps": 1, "fp16": True},
        )
        trainer = make_trainer(tmp_path, model, [*records((5, 5, 5)), last], privacy, args)
        trainer.train()
        runs.append(trainer)
    assert runs[0].state.log_history[:3] == [pytest.approx(entry) for entry in runs[1].state.log_history[:3]]
    assert_same(runs[0].seen[-1], runs[1].seen[-1])


def test_a_record_contributes_the_same_alone_padded_or_beside_a_longer_one(device):
    short, long = records((4, 60))
    padded = {"input_ids": short["input_ids"] + [9] * 3, "labels": short["labels"] + [-100] * 3}
    padded["attention_mask"] = [1] * 4 + [0] * 3
    (alone, with_padding, both, other), _ = sums(tiny(), device, [[[short]], [[padded]], [[short], [long]], [[long]]])
    assert_same(with_padding, alone)
    assert_same({name: both[name] - other[name] for name in both}, alone)


def test_a_left_padding_collator_cannot_shift_a_records_positions(tmp_path):
    model, collator = tiny(), DataCollatorForSeq2Seq(tiny_tokenizer(padding_side="left"))
    assert_same(clipped_sum(tmp_path, model, records(), data_collator=collator), reference(model, records(), 1.0))


def test_a_packing_collator_never_gets_two_records_to_pack(tmp_path):
    def pack(rows):
        return {key: torch.tensor([[value for row in rows for value in row[key]]]) for key in rows[0]}

    model = tiny()
    assert_same(clipped_sum(tmp_path, model, records(), data_collator=pack), reference(model, records(), 1.0))


def test_restarting_positions_mean_the_same_with_and_without_padding(device):
    packed, long = records((6, 9))
    packed["position_ids"], long["position_ids"] = [0, 1, 2, 0, 1, 2], list(range(9))
    model = tiny("llama", use_cache=False)
    (alone, both, other), _ = sums(model, device, [[[packed]], [[packed], [long]], [[long]]])
    assert_same({name: both[name] - other[name] for name in both}, alone)
