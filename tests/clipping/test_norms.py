"""The norm rule is chosen by what a module computes."""

import pytest
import torch
from torch import nn
from transformers.models.cohere.modeling_cohere import CohereLayerNorm
from transformers.models.gemma.modeling_gemma import GemmaRMSNorm
from transformers.models.llama.modeling_llama import LlamaRMSNorm
from transformers.models.t5.modeling_t5 import T5LayerNorm

from flashdp_kernels import NormForm
from hf_flashdp.clipping.rules.norm_probe import probe_norm
from tests.helpers import assert_same, clipped_sum, records, reference, shaken, tiny

OWN = LlamaRMSNorm.forward
LOOK_ALIKES = {
    "eps outside the root": lambda self, x: (
        self.weight * x / (x.square().mean(-1, True).sqrt() + self.variance_epsilon)
    ),
    "clamped": lambda self, x: OWN(self, x.clamp(-1e4, 1e4)),
    "detached": lambda self, x: self.weight * x * (x.detach().square().mean(-1, True) + self.variance_epsilon).rsqrt(),
    "other in training": lambda self, x: OWN(self, x) * (1.001 if self.training else 1),
    "other in evaluation": lambda self, x: OWN(self, x) * (1 if self.training else 1.001),
}


def look_alike(name):
    return shaken(type("LlamaRMSNorm", (LlamaRMSNorm,), {"forward": LOOK_ALIKES[name]})(16, 1e-2))


@pytest.mark.parametrize(
    ("module", "form"),
    [
        (LlamaRMSNorm(4096, 1e-5), NormForm(False, 1e-5)),
        (GemmaRMSNorm(16), NormForm(False, 1e-6, 1.0)),
        (T5LayerNorm(512), NormForm(False, 1e-6)),
        (CohereLayerNorm(16), NormForm(True, 1e-5)),
        (nn.LayerNorm(768, 1e-12), NormForm(True, 1e-12)),
        (nn.LayerNorm(16, bias=False, device="meta"), NormForm(True, 1e-5)),
        (nn.RMSNorm(16, 1e-3, dtype=torch.bfloat16), NormForm(False, 1e-3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_variant_is_recognised(module, form):
    state = torch.get_rng_state()
    assert probe_norm(module).form == form and probe_norm(module).ranks == {2, 3, 4}
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("module", [*map(look_alike, LOOK_ALIKES), nn.GroupNorm(1, 16), nn.PReLU(16), nn.Linear(4, 4)])
def test_what_only_looks_like_a_norm_is_not_taken_for_one(module):
    assert probe_norm(module) is None


@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_a_model_with_all_sorts_of_norms_matches(tmp_path, backend):
    model = tiny("qwen3")  # it has norms inside each attention head too
    first, second = model.model.layers
    first.input_layernorm, first.post_attention_layernorm = shaken(GemmaRMSNorm(16)), look_alike("detached")
    second.input_layernorm = shaken(nn.LayerNorm(16))
    second.input_layernorm.weight.requires_grad = False
    second.post_attention_layernorm.register_forward_hook(lambda _, x, y: y.mul_(2))
    privacy = {"per_sample_max_grad_norm": 3.0, "dp_backend": backend}
    assert_same(clipped_sum(tmp_path, model, records(), privacy), reference(model, records(), 3.0))
