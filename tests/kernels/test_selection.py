import pytest
import torch

from flashdp_kernels import select_backend, selection
from flashdp_kernels.selftest import self_test
from flashdp_kernels.torch_backend import TorchBackend
from flashdp_kernels.triton_backend import TritonBackend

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
        ("add_scaled", lambda call, total, values, factors: call(total, values, factors * 2), "wrong sums"),
        ("settle", lambda call, clip, group, records, squares: call(clip, group, records, squares / 2), "linear layer"),
        ("add_noise", lambda call, tensors, std, key: call(tensors, std * 0.9, key), "noise"),
        ("add_noise", lambda call, tensors, std, key: [call([tensor], std, key) for tensor in tensors], "noise"),
    ],
)
def test_the_self_test_finds_faults(method, fault, finding):
    backend = TorchBackend(CPU)
    call = getattr(backend, method)
    setattr(backend, method, lambda *args: fault(call, *args))
    assert finding in self_test(backend)


def test_after_a_failed_self_test_auto_falls_back_and_triton_stops(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(selection, "_triton_is_faster", lambda _: True)
    monkeypatch.setattr(selection, "_is_real", lambda _: True)
    monkeypatch.setattr(selection, "_triton_failure", selection._triton_failure.__wrapped__)
    monkeypatch.setattr(TritonBackend, "record_gradients", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="self-test.*Falling back"):
        assert select_backend("auto", CPU).name == "torch"
    with pytest.raises(ValueError, match=r"self-test.*dp_backend='torch'"):
        select_backend("triton", CPU)
