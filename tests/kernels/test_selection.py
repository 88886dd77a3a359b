import pytest
import torch

from flashdp_kernels import Clip, Outer, Term, select_backend, selection
from flashdp_kernels.backend import Method
from flashdp_kernels.selftest import self_test
from flashdp_kernels.torch_backend import TorchBackend
from flashdp_kernels.triton_backend import (
    TritonBackend,
    accumulate,
    chacha,
    cross_entropy,
    gated,
    gram,
    norm,
    products,
    rotary,
    self_tested,
    squares,
)
from tests.helpers import assert_same, clipped_sum, make_trainer, records, reference, tiny

CPU = torch.device("cpu")


def test_a_cpu_gets_the_pytorch_back_end():
    assert select_backend("auto", CPU).name == "torch"


def test_triton_on_a_cpu_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        select_backend("triton", CPU)


@pytest.mark.parametrize(("capability", "expected"), [((7, 5), False), ((8, 0), True)])
def test_gpus_without_bf16_tensor_cores_keep_pytorch(monkeypatch, capability, expected):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert selection._triton_is_faster(torch.device("cuda")) is expected


@pytest.mark.slow
def test_the_triton_kernels_pass_the_self_test(device):
    assert self_test(TritonBackend(device)) is None


@pytest.mark.parametrize(
    ("method", "fault", "finding"),
    [
        ("record_gradients", lambda call, *args: call(*args) * 0.99, "wrong norms"),
        ("add_scaled", lambda call, total, values, factors: call(total, values, factors * 2), "wrong clipped sum"),
        ("settle", lambda call, clip, group, records, squares: call(clip, group, records, squares / 2), "wrong norms"),
        ("add_noise", lambda call, tensors, std, key: call(tensors, std * 0.9, key), "noise"),
        ("add_noise", lambda call, tensors, std, key: [call([tensor], std, key) for tensor in tensors], "noise"),
    ],
)
def test_the_self_test_finds_faults(method, fault, finding):
    backend = TorchBackend(CPU)
    call = getattr(backend, method)
    setattr(backend, method, lambda *args: fault(call, *args))
    assert finding in self_test(backend)


def test_the_pytorch_back_end_passes_the_self_test(device):
    assert self_test(TorchBackend(device)) is None


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(selection, "_triton_is_faster", lambda _: True)
    monkeypatch.setattr(selection, "_is_real", lambda _: True)
    monkeypatch.setattr(selection, "_noise_failure", selection._noise_failure.__wrapped__)
    monkeypatch.setattr(self_tested, "_VERDICTS", {})


def too_low(launcher, factor=0.5):
    """A kernel that runs, and gives norms that are too low."""

    def launch(*args):
        found, *rest = launcher(*args)
        return found * factor, *rest

    return launch


def broken(_):
    return lambda *_: 1 / 0


LAYERS = {
    (cross_entropy, "in_place", broken): "cross entropy: ZeroDivisionError",
    (norm, "forward", broken): "norm: ZeroDivisionError",
    (norm, "backward", broken): "norm backward: ZeroDivisionError",
    (gated, "backward", broken): "gated: ZeroDivisionError",
    (rotary, "rotate", broken): "rotation: ZeroDivisionError",
    (chacha, "add_noise", broken): "noise, which the CPU then makes",
}
STORING = {
    (products, "record_gradients", too_low): "stored gradients: wrong norms",
    (squares, "measure", too_low): "squares: wrong norms",
    (accumulate, "add_scaled", broken): "scaled sum: ZeroDivisionError",
}
GRAM = {(gram, "bound_squares", too_low): "measured weight", (accumulate, "clip_and_add", broken): "factors: Zero"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "faults", "clipping"),
    [(Method.STORED, STORING, "per_layer"), (Method.STORED, STORING, "flat"), (Method.GRAM, GRAM, "per_layer")],
)
def test_kernels_that_fail_get_no_record(as_on_a_gpu, tmp_path, monkeypatch, method, faults, clipping):
    monkeypatch.setattr(TritonBackend, "fixed_method", method)
    for module, launcher, fault in LAYERS | faults:
        monkeypatch.setattr(module, launcher, fault(getattr(module, launcher)))
    model, data = tiny("llama", num_hidden_layers=1), records((6, 5, 6, 4))
    with pytest.warns(UserWarning, match="self-test.*PyTorch does their work") as warned:
        actual = clipped_sum(tmp_path, model, data, {"per_sample_max_grad_norm": 0.1, "clipping": clipping})
    said = " ".join(str(warning.message) for warning in warned)
    assert [finding for finding in (LAYERS | faults).values() if finding not in said] == []
    assert_same(actual, reference(model, data, 0.1, clipping == "flat"), 2e-3)


@pytest.mark.slow
def test_asked_for_by_name_triton_stops_at_a_failure_and_auto_goes_on(as_on_a_gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(cross_entropy, "in_place", broken(None))
    monkeypatch.setattr(selection, "_noise_failure", lambda _: None)
    model, data, args = tiny(num_hidden_layers=1), records((4, 4)), {"gradient_accumulation_steps": 1}
    trainer = make_trainer(tmp_path, model, data, {"dp_backend": "triton"}, args)
    with pytest.raises(ValueError, match=r"self-test.*cross entropy.*dp_backend='auto'"):
        trainer.train()
    assert trainer.privacy_report().steps == 0
    with pytest.warns(UserWarning, match="self-test"):
        assert_same(clipped_sum(tmp_path, model, data, None, args), reference(model, data, 1.0), 2e-3)


def test_an_old_gpu_gets_the_noise_kernel_alone(as_on_a_gpu, monkeypatch, device):
    monkeypatch.setattr(selection, "_triton_is_faster", lambda _: False)
    backend = select_backend("auto", device)
    noise, expected = torch.zeros(2, 8, device=device)
    backend.add_noise([noise], 1.0, bytes(32))
    chacha.add_noise([expected], 1.0, bytes(32))
    assert backend.name == "torch" and torch.equal(noise, expected)


@pytest.mark.parametrize("is_whole_layer", [True, False])
def test_the_self_test_finds_a_gram_norm_that_is_too_low(as_on_a_gpu, monkeypatch, device, is_whole_layer):
    """It is low by less than the rounding that a comparison with PyTorch must allow for."""
    backend = self_tested.SelfTestedBackend(device).using(Method.GRAM)
    monkeypatch.setattr(gram, "bound_squares", too_low(gram.bound_squares, 0.99))
    outer, total = Outer(*torch.randn(2, 1, 4, 32, device=device)), torch.zeros(32, 32, device=device)
    if is_whole_layer:
        ones = torch.ones(1, device=device)
        clip = Clip(ones, 0.0, ones, 1.0, ones[None], ones)
        assert not backend.clip_layer([Term(total.shape, [outer], total)], clip, 0, slice(0, 1))
    else:
        assert backend.by_gram(outer, None).squared_norms >= (outer.left[0].T @ outer.right[0]).square().sum()
    assert "Gram norm is too low" in str(backend.failures)
