import numpy as np
import pytest

from flashdp_kernels import Clip
from flashdp_kernels.torch_backend import TorchBackend
from hf_flashdp.cli import main
from hf_flashdp.privacy.randomness import Secret


@pytest.mark.parametrize("fault", [None, "no clipping", "a quarter of the noise"])
def test_the_audit_passes_a_sound_run_and_flags_a_broken_one(monkeypatch, capsys, fault):
    add_noise, generator = TorchBackend.add_noise, np.random.default_rng(0)
    monkeypatch.setattr(Secret, "from_seed", lambda _: Secret(bytes(32)))
    monkeypatch.setattr(np.random, "default_rng", lambda: generator)
    if fault == "no clipping":
        monkeypatch.setattr(Clip, "settle", lambda self, *_: self.factors.copy_(self.gains))
    elif fault:
        monkeypatch.setattr(TorchBackend, "add_noise", lambda self, to, std, key: add_noise(self, to, std / 4, key))
    assert main(["audit", "--canaries", "2000", "--dp_backend", "torch"]) == (1 if fault else 0)
    output = capsys.readouterr().out
    assert ("VIOLATION" in output) == bool(fault) and "99% confidence" in output
    assert float(output.split("ε ≥ ")[1].split(",")[0]) > 1  # even on a sound run, the attack has teeth
