"""What can be seen to void the guarantee by looking at a model, a dataset or a collator, without running it."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import nn

from .. import compat
from ..arguments import PrivacyArguments
from ..core.groups import trainable_parameters
from ..core.plan import Sampling

_STEPS_IN_BACKWARD = "that may step inside backward, before the noise. Remove the hook."


def refuse(*problems: Iterable[str]) -> None:
    """If there are any `problems`, raise one error that names them all, so that one more launch is enough."""
    found = list(dict.fromkeys(itertools.chain(*problems)))
    if found:
        listed = f" {found[0]}" if len(found) == 1 else "".join(f"\n- {problem}" for problem in found)
        raise ValueError(f"Cannot train privately:{listed}")


def model_problems(model: nn.Module) -> Iterator[str]:
    """Each reason why `model` cannot be trained privately, naming the first module that it applies to."""
    first: dict[str, str] = {}
    for name, module in model.named_modules():
        for problem in _module_problems(module):
            first.setdefault(problem, repr(name) if name else "the model")
    return (f"{name} {problem}" for problem, name in first.items())


def is_fixed_norm(module: nn.Module) -> bool:
    """Whether it is a frozen layer with running statistics, in eval mode: a fixed function while it stays so."""
    if not (isinstance(module, compat.NormWithStatistics) and module.track_running_stats):
        return False
    return not module.training and not any(parameter.requires_grad for parameter in module.parameters())


def _module_problems(module: nn.Module) -> Iterator[str]:
    kind = type(module).__name__
    if isinstance(module, compat.NormWithStatistics) and module.track_running_stats and not is_fixed_norm(module):
        yield (
            f"is a {kind}, whose running statistics would carry training data into the saved model without noise. "
            "Replace it with LayerNorm or GroupNorm, or freeze it with requires_grad_(False) and put it in eval mode."
        )
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        yield f"is wrapped in {kind}. Pass the plain model; for several devices, use `accelerate launch`."
    if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.max_norm:
        yield "uses max_norm, which rescales the rows that a record looks up, without noise. Set max_norm=None."
    for attribute, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.bfloat16, torch.float16):
            yield f"has '{attribute}' in {parameter.dtype}. Convert the model to float32 or bfloat16."
        if parameter._post_accumulate_grad_hooks:
            yield f"has a hook on '{attribute}' {_STEPS_IN_BACKWARD}"
        if getattr(getattr(parameter, "quant_state", None), "packing_format_for_cpu", False):
            yield (
                "was repacked for inference by bitsandbytes when it ran in eval mode, and gradients through it would "
                "be wrong. Load the model again, and run it in eval mode only through the trainer."
            )


def refuse_other_parameters(model: nn.Module, trainable: Mapping[str, nn.Parameter]) -> None:
    """Refuse a step if the trainable parameters are no longer `trainable`, those that the run began with.

    Each has one post-accumulate hook of ours. A second is refused too, since it could step before the noise.
    """
    now = trainable_parameters(model)
    for name in now.keys() | trainable.keys():
        if now.get(name) is not trainable.get(name):
            raise ValueError(
                f"Cannot train privately: '{name}' was frozen, unfrozen or replaced during training, after the "
                "clip groups were fixed. Make the change before training begins."
            )
        if len(now[name]._post_accumulate_grad_hooks or ()) > 1:
            raise ValueError(f"Cannot train privately: '{name}' has a hook {_STEPS_IN_BACKWARD}")


def dataset_problems(dataset: object, name: str = "train_dataset") -> Iterator[str]:
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, torch.utils.data.DataLoader):
        yield f"{name} is a DataLoader, and the records must be drawn by Poisson sampling. Pass its .dataset."
    elif dataset is not None and (isinstance(dataset, torch.utils.data.IterableDataset) or not is_indexed):
        yield (
            f"{name} is an IterableDataset or another stream, and privacy needs its size and random "
            "access. Write it to disk first, with datasets.Dataset.from_generator."
        )


def collator_problems(collator: object) -> Iterator[str]:
    if getattr(collator, "seed", None) is not None and getattr(collator, "mlm", True):
        yield "the data collator has its own seed, on which one record would shift the others' masks. Unset the seed."


def warn_of_weak_settings(privacy: PrivacyArguments, sampling: Sampling) -> None:
    """Warn of each setting that is allowed, but voids or weakens the guarantee."""
    for is_weak, message in (
        (privacy.noise_multiplier == 0, "noise_multiplier=0 adds no noise: there is no privacy, and ε is inf."),
        (privacy.insecure_seed is not None, "insecure_seed is set: whoever knows it can remove the noise."),
        (privacy.log_raw_train_metrics, "log_raw_train_metrics is set: ε does not cover the logs or checkpoints."),
        (
            sampling.delta(privacy.target_delta) >= 1 / sampling.population,
            "target_delta is at least 1/N, which would allow publishing whole records. Use 1/(10 N) or less.",
        ),
    ):
        if is_weak:
            warnings.warn(message, stacklevel=3)
