"""With the fusions on, a model gives the values and gradients that it gives without them."""

import collections

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.nn import functional
from transformers.models.llama import modeling_llama
from transformers.models.llama.modeling_llama import LlamaMLP

from flashdp_kernels import select_backend
from hf_flashdp.fusions.shortcuts import shortcuts
from tests.helpers import VOCABULARY, assert_same, shaken, tiny


class Counted:
    def __init__(self, layers):
        self.layers, self.calls = layers, collections.Counter()

    def __getattr__(self, name):
        self.calls[name] += 1
        return getattr(self.layers, name)


def results(model, device, twice=False):
    ids = torch.randint(3, VOCABULARY, (2, 7), generator=torch.Generator().manual_seed(0)).to(device)
    torch.manual_seed(0)
    output = model(input_ids=ids, labels=ids, use_cache=False)
    parameters = {name: value for name, value in model.named_parameters() if value.requires_grad}
    gradients = torch.autograd.grad(output.loss, list(parameters.values()), create_graph=twice)
    if twice:
        gradients = torch.autograd.grad(sum(value.square().sum() for value in gradients), list(parameters.values()))
    return dict(zip(parameters, gradients, strict=True)) | {"logits": output.logits.detach() / 100}


def fused_calls(model, device, name="torch", tolerance=1e-4, **options):
    """Which fused operations ran, having checked that they changed nothing."""
    model, backend = model.to(device).train(), select_backend(name, device)
    backend.layers = Counted(backend.layers)
    expected = results(model, device, **options)
    with shortcuts(model, backend) as for_a_step, for_a_step():
        assert_same(results(model, device, **options), expected, tolerance)
    assert not any("forward" in vars(module) for module in model.modules())
    return set(backend.layers.calls) - {"gated_backward", "norm_backward"}


def with_lora(model):
    return shaken(get_peft_model(model, LoraConfig(r=2, target_modules="all-linear")))


@pytest.mark.parametrize(
    ("kind", "config", "expected"),
    [
        ("llama", {}, {"rotate", "gated"}),
        ("qwen3", {}, {"rotate", "gated"}),
        ("gemma2", {}, {"rotate", "gated"}),
        ("olmo2", {}, {"rotate", "gated"}),
        ("cohere", {}, {"gated"}),  # it rotates neighbours, not halves
        ("gpt_neox", {}, set()),  # it rotates part of each head
        ("llama", {"hidden_act": "relu"}, {"rotate"}),
        ("llama", {"hidden_act": "gelu"}, {"rotate"}),
        ("gpt2", {}, set()),
    ],
)
def test_a_fusion_is_used_only_where_it_is_the_models_own_function(kind, config, expected, device):
    assert fused_calls(tiny(kind, **config), device) == expected


@pytest.mark.parametrize("name", ["torch", "triton"])
@pytest.mark.parametrize("kind", ["llama", "gemma2"])
def test_lora_with_checkpointing_gets_every_fusion(kind, name, device):
    model = tiny(kind)
    model.gradient_checkpointing_enable({"use_reentrant": False})
    assert fused_calls(with_lora(model), device, name) == {"rotate", "gated", "norm"}


@pytest.mark.parametrize("name", ["torch", "triton"])
def test_autocast_gives_the_same_types_and_close_values(name, device):
    model, types = with_lora(tiny("llama")), collections.defaultdict(set)
    for key, module in model.named_modules():
        if key.endswith(("norm", "down_proj", "o_proj")):
            module.register_forward_hook(lambda _, x, y, key=key: types[key].add((x[0].dtype, y.dtype)))
    with torch.autocast(device.type, torch.bfloat16, cache_enabled=False):
        assert fused_calls(model, device, name, tolerance=0.05) == {"rotate", "gated", "norm"}
    assert {len(seen) for seen in types.values()} == {1}


def test_second_derivatives_are_right(device):
    model = tiny("llama")
    model.set_attn_implementation("eager")
    assert fused_calls(with_lora(model), device, twice=True) == {"rotate", "gated", "norm"}


@pytest.mark.parametrize(
    "forward",
    [
        lambda self, x: self.down_proj(self.act_fn(self.gate_proj(x).clamp(max=7)) * self.up_proj(x)),
        lambda self, x: self.down_proj(self.act_fn(self.up_proj(x)) * self.gate_proj(x)),
        lambda self, x: self.down_proj(self.act_fn(self.gate_proj(x)) * self.up_proj(x)) * 0.999,
        lambda self, x: self.down_proj(self.act_fn(self.gate_proj(x)) * self.up_proj(x.detach())),
        lambda self, x: functional.dropout(LlamaMLP.forward(self, x), 0.1, self.training),
    ],
    ids=["clamped", "swapped", "scaled", "detached", "dropout"],
)
def test_a_subclass_that_computes_something_else_is_left_alone(forward, device):
    model = tiny("llama")
    for layer in model.model.layers:
        layer.mlp.__class__ = type("LlamaMLP", (LlamaMLP,), {"forward": forward})
    assert fused_calls(model, device) == {"rotate"}


def test_a_hook_on_the_activation_still_runs_if_it_comes_late(device):
    model = tiny("llama").to(device)
    with shortcuts(model, select_backend("torch", device)):
        model.model.layers[0].mlp.act_fn.register_forward_hook(lambda _, x, y: 2 * y)
        actual = results(model, device)
    assert_same(actual, results(model, device))


def test_inside_vmap_the_fusions_step_aside_and_afterwards_they_are_gone(device):
    model, original = tiny("llama").to(device).requires_grad_(False), modeling_llama.apply_rotary_pos_emb
    layer, x = model.model.layers[0], torch.randn(3, 1, 2, 4, 16, device=device)

    def function(x):
        return modeling_llama.apply_rotary_pos_emb(layer.mlp(layer.input_layernorm(x)), x, x[:, 0], x[:, 1])

    expected = torch.vmap(function)(x)
    with shortcuts(model, select_backend("torch", device)) as for_a_step, for_a_step():
        torch.testing.assert_close(torch.vmap(function)(x), expected)
    assert modeling_llama.apply_rotary_pos_emb is original
