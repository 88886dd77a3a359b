"""What can be seen to void the guarantee by looking at a model, without running it."""

from collections.abc import Iterator

import torch
from torch import nn
from torch.nn.modules.batchnorm import _NormBase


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
    if keeps_statistics and not is_fixed_norm(module):
        yield (
            f"is a {kind}, whose running statistics would carry training data into the saved model without noise. "
            "Replace it with LayerNorm or GroupNorm, or freeze it and put it in eval mode."
        )
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or kind == "OptimizedModule":
        yield f"is wrapped in {kind}. Pass the plain model; for several devices, use `accelerate launch`."
    if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.max_norm:
        yield "uses max_norm, which rescales the rows that a record looks up, without noise. Set max_norm=None."
    if any(str(getattr(code, "__module__", "")).startswith("liger_kernel.") for code in (type(module), module.forward)):
        yield "is patched by Liger, whose kernels compute gradients without clipping. Load the model without it."
    for attribute, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.bfloat16, torch.float16):
            yield f"has '{attribute}' in {parameter.dtype}. Convert the model to float32 or bfloat16."
        if getattr(parameter, "_post_accumulate_grad_hooks", None):
            yield f"has a hook on '{attribute}' that may step inside backward, before the noise. Remove the hook."
