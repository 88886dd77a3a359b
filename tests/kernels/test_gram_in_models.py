"""Whole steps in which every layer and the head take the Gram method."""

import pytest

from flashdp_kernels import SharedGram
from flashdp_kernels.backend import Method
from flashdp_kernels.torch_backend import TorchBackend
from flashdp_kernels.triton_backend import TritonBackend
from tests.helpers import assert_same, clipped_sum, flat, layer_groups, records, reference, tiny


@pytest.fixture(autouse=True)
def by_gram(monkeypatch):
    for backend in (TorchBackend, TritonBackend):
        monkeypatch.setattr(backend, "method", lambda *_: Method.GRAM)


def in_one_batch(folder, model, data, precision=None, **privacy):
    args = {"per_device_train_batch_size": len(data), "gradient_accumulation_steps": 1}
    return clipped_sum(folder, model, data, privacy, args | ({precision: True} if precision else {}))


@pytest.mark.parametrize(
    ("kind", "tied", "clipping", "max_norm", "tolerance"),
    [
        ("gpt2", True, "per_layer", 1e6, 1e-4),
        # A clipped record comes out short by the norm's margin, which is 0.2% at these lengths.
        ("gpt2", True, "per_layer", 0.1, 2e-3),
        pytest.param("llama", True, "flat", 0.1, 2e-3, marks=pytest.mark.slow),
        pytest.param("llama", False, "per_layer", 0.1, 2e-3, marks=pytest.mark.slow),
    ],
)
def test_a_step_on_triton_equals_autograd(tmp_path, kind, tied, clipping, max_norm, tolerance):
    model = tiny(kind, tie_word_embeddings=tied, num_hidden_layers=1)
    privacy = {"per_sample_max_grad_norm": max_norm, "clipping": clipping, "dp_backend": "triton"}
    expected = reference(model, records(), max_norm, clipping == "flat")
    assert_same(in_one_batch(tmp_path, model, records(), **privacy), expected, tolerance)


@pytest.mark.parametrize("precision", [None, "bf16", pytest.param("fp16", marks=pytest.mark.slow)])
@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=pytest.mark.slow)])
def test_one_more_record_moves_each_group_by_at_most_its_bound(tmp_path, backend, precision):
    model, data = tiny(num_hidden_layers=1), records((12, 12, 9))
    data[0] = {"input_ids": [5] * 12, "labels": [5, 6] * 6}  # its tokens' gradients pull against each other
    privacy = {"per_sample_max_grad_norm": 0.01, "dp_backend": backend}
    whole, without = (in_one_batch(tmp_path, model, part, precision, **privacy) for part in (data, data[1:]))
    groups = layer_groups(model)
    for group in groups:
        moved = flat({name: whole[name] - without[name] for name in group}).norm() / (0.01 / len(groups) ** 0.5)
        assert 0.99 <= moved <= 1 + 1e-4, group


@pytest.mark.parametrize("checkpointing", [False, True])
def test_q_k_and_v_share_their_inputs_gram_matrices_and_so_do_gate_and_up(tmp_path, monkeypatch, checkpointing):
    model, data, found, find = tiny("llama", num_hidden_layers=1), records((6, 5)), [], SharedGram.find
    monkeypatch.setattr(SharedGram, "find", lambda *args: found.append(find(*args)) or found[-1])
    args = {"gradient_accumulation_steps": 1, "gradient_checkpointing": checkpointing}
    assert_same(clipped_sum(tmp_path, model, data, {"dp_backend": "torch"}, args), reference(model, data, 1.0), 1e-3)
    assert [gram is not None for gram in found[-5:]] == [False, True, False, True, True]
