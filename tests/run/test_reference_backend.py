"""`dp_backend="reference"` runs the core's own clipper and noise, and the fast path agrees with it."""

from unittest import mock

import pytest
import torch
from scipy import stats

from hf_flashdp import PrivacyArguments, PrivateRun
from hf_flashdp.core import noise
from tests.helpers import records, tiny

DATA = [row | {"person": index // 2} for index, row in enumerate(records([4, 9, 6, 5] * 3))]


def gradients(backend, sigma=0.05, **privacy):
    model = tiny("llama")
    rows = DATA if privacy.get("privacy_unit_column") else records([4, 9, 6, 5] * 3)
    privacy = PrivacyArguments(noise_multiplier=sigma, insecure_seed=3, dp_backend=backend, **privacy)
    with PrivateRun(model, rows, privacy, batch_size=4, steps=2) as run:
        return torch.cat([weight.grad.flatten().clone() for _ in run for weight in model.parameters()])


@pytest.mark.parametrize(
    "privacy",
    [
        {},
        {"clipping": "flat", "clipping_function": "automatic"},
        {"clipping": "adaptive"},
        {"privacy_unit_column": "person", "max_records_per_unit": 2},
    ],
    ids=str,
)
def test_with_the_same_noise_the_fast_path_gives_the_same_gradients(privacy):
    with mock.patch("hf_flashdp.clipping.clipper.BatchClipper.accumulate", side_effect=AssertionError):
        plain = gradients("reference", **privacy)
    with mock.patch("flashdp_kernels.torch_backend.TorchBackend.add_noise", staticmethod(noise.add_noise)):
        torch.testing.assert_close(gradients("torch", **privacy), plain, rtol=1e-4, atol=1e-6)


def test_each_adds_its_own_noise_of_the_planned_size():
    clipped = gradients("reference", sigma=0.0)
    added = [(gradients(backend) - clipped) / (0.05 / 4) for backend in ("reference", "torch")]
    assert all(stats.kstest(each, "norm").pvalue > 1e-3 for each in added) and not torch.allclose(*added, atol=0.1)
