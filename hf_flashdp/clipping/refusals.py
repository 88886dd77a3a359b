"""What can be seen to void the guarantee by looking at a model, without running it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase


def refuse_unsafe_model(model: nn.Module) -> None:
    for name, module in model.named_modules():
        for problem in _problems(module):
            raise ValueError(f"Cannot train privately: {f'{name!r}' if name else 'the model'} {problem}")


def is_fixed_norm(module: nn.Module) -> bool:
    """A frozen normalisation layer in eval mode: a constant function, as long as it stays in that mode."""
    frozen = not any(parameter.requires_grad for parameter in module.parameters())
    return isinstance(module, _NormBase) and module.track_running_stats and not module.training and frozen


def _problems(module: nn.Module) -> Iterator[str]:
    kind = type(module).__name__
    keeps_statistics = isinstance(module, _NormBase) and module.track_running_stats
    if (isinstance(module, _BatchNorm) or keeps_statistics) and not is_fixed_norm(module):
        yield (
            f"is a {kind}, which mixes records in a batch. "
            "Replace it with LayerNorm or GroupNorm, or freeze it and put it in eval mode."
        )
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or kind == "OptimizedModule":
        yield f"is wrapped in {kind}. Pass the plain model; for several devices, use `accelerate launch`."
    if isinstance(module, nn.Embedding | nn.EmbeddingBag) and (module.max_norm or module.scale_grad_by_freq):
        yield "uses max_norm or scale_grad_by_freq, which depend on the whole batch's tokens. Turn them off."
    if any(str(getattr(code, "__module__", "")).startswith("liger_kernel.") for code in (type(module), module.forward)):
        yield "is patched by Liger, whose kernels compute gradients without clipping. Load the model without it."
    for attribute, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.bfloat16, torch.float16):
            yield f"has '{attribute}' in {parameter.dtype}. Convert the model to float32 or bfloat16."
        if getattr(parameter, "_post_accumulate_grad_hooks", None):
            yield f"has a hook on '{attribute}' that may step inside backward, before the noise. Remove the hook."
    if (config := vars(module).get("config")) is not None:
        yield from _config_problems(config)


def _config_problems(config: Any) -> Iterator[str]:
    if getattr(config, "output_router_logits", False):
        yield "adds a mixture-of-experts loss over the whole batch. Set config.output_router_logits = False."
    for name in ("layerdrop", "encoder_layerdrop", "decoder_layerdrop"):
        if getattr(config, name, 0):
            yield f"drops layers for a whole micro-batch at once. Set config.{name} = 0."
    rope = getattr(config, "rope_parameters", None) or {}
    for settings in (rope, *rope.values()):
        kind = str(settings.get("rope_type", "")) if isinstance(settings, dict) else ""
        if "dynamic" in kind or kind == "longrope":
            yield (
                f"uses '{kind}' RoPE, whose frequencies depend on the longest record in a batch. "
                "Set the rope_type to one that does not: 'default', 'linear', 'yarn' or 'llama3'."
            )
