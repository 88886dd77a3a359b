"""An adapter merged into its base, if the result is the model that was trained."""

from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .. import compat
from ..losses import inputs
from ..run.adapter_extras import adapter_keys, made_up_input, output_of
from .adapters import Extras, other_base

_AS_IT_IS = "Hand over its adapter as it is."
# Of the output's norm. The first allows for a GPU's TF32, and the second for 16-bit or quantised weights.
_FULL_PRECISION, _LOW_PRECISION = 5e-3, 0.1


def merged(model: nn.Module, extras: Extras | None, name: str) -> PreTrainedModel:
    """`model` is in float32. Without `extras`, it can be compared only with itself before the merge."""
    from peft.utils import AuxiliaryTrainingWrapper

    config = model.active_peft_config
    if config.is_prompt_learning:  # type: ignore[union-attr]
        raise ValueError(f"{name} holds a learnt prompt, which cannot be merged. {_AS_IT_IS}")
    given, trained = extras.example() if extras else ({}, None)
    given = given or made_up_input(model)
    before = output_of(model, given) if given else None
    if extras and not _is_close(before, trained, _FULL_PRECISION if extras.facts["is_float32"] else _LOW_PRECISION):
        raise other_base(name)
    if given and not extras:
        _refuse_made_up_weights(model, given, before, name)
    ties = _untie(base := inputs.without_adapters(model))
    configs = (base.config, base.config.get_text_config())  # type: ignore[union-attr, operator]
    was_tied = [getattr(each, "tie_word_embeddings", False) for each in configs]
    for each in configs:
        each.tie_word_embeddings = False  # type: ignore[union-attr]
    cannot = f"{name} holds a {config.peft_type.value} adapter that cannot be merged"  # type: ignore[union-attr]
    try:
        whole = model.merge_and_unload(safe_merge=True)  # type: ignore[operator]
    except Exception as error:  # each of peft's methods has its own way to say so
        raise ValueError(f"{cannot} ({error}). {_AS_IT_IS}") from None
    for path, module in list(whole.named_modules()):
        if isinstance(module, AuxiliaryTrainingWrapper):  # as around a head. Some methods leave them in place
            whole.set_submodule(path, module.unload_and_optionally_merge_module(True, True, None))
    if given and not _is_close(output_of(whole, given), before, _FULL_PRECISION):
        raise ValueError(f"{cannot}: the result has other outputs. {_AS_IT_IS}")
    if all(base.get_parameter(one).equal(base.get_parameter(other)) for one, other in ties):
        for each, is_tied in zip(configs, was_tied, strict=True):
            each.tie_word_embeddings = is_tied  # type: ignore[union-attr]
        whole.tie_weights()
    else:
        whole.all_tied_weights_keys = {}
    return whole


def _refuse_made_up_weights(model: nn.Module, given: dict[str, Tensor], output: Tensor | None, name: str) -> None:
    """Those that neither the base nor the adapter holds were random in training, and are other ones now."""
    adapters, saved = {*model.peft_config, "original_module"}, adapter_keys(Path(name))  # type: ignore[misc]
    for key, weight in inputs.without_adapters(model).named_parameters():
        if not (hasattr(weight, compat.LOADED) or key in saved or adapters & {*key.split(".")}):
            weight.detach().neg_()
            is_used = not _is_close(output_of(model, given), output, 1e-6)
            weight.detach().neg_()
            if is_used:
                raise ValueError(
                    f"'{key}' is neither in {name} nor in its base, so the model that was trained cannot be rebuilt. "
                    "If that model is still in memory, save it again with save_model."
                )


def refuse_unless_loaded_alike(folder: Path, model: PreTrainedModel) -> None:
    """`model` has been saved in `folder`. transformers may tie weights again, or miss some, as it loads them."""
    if given := made_up_input(model):
        loaded = type(model).from_pretrained(folder, dtype=model.dtype)
        share = _FULL_PRECISION if model.dtype == torch.float32 else _LOW_PRECISION
        if not _is_close(output_of(loaded, given), output_of(model, given), share):
            raise ValueError(f"The merged model has other outputs once it is saved and loaded. {_AS_IT_IS}")


def _untie(base: nn.Module) -> list[tuple[str, str]]:
    """Give each use of a weight its own copy, so that merging into one leaves the others. Gives the tied names."""
    seen: set[Tensor] = set()
    for module in base.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            if weight in seen:
                setattr(module, name, nn.Parameter(weight.detach().clone(), weight.requires_grad))
            seen.add(weight)
    return list(base.all_tied_weights_keys.items())  # type: ignore[union-attr, operator]


def _is_close(one: Tensor | None, other: Tensor | None, share: float) -> bool:
    if one is None or other is None:
        return True
    spread = other.nan_to_num(0, 0, 0)
    spread = spread - spread.mean() * (len(other) > 16)  # a language model's logits share a large offset
    return one.shape == other.shape and bool((one - other).nan_to_num().norm() <= share * spread.norm())
