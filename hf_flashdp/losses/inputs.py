"""Made-up inputs for a model, from its configuration alone, so that no real record decides how others are run."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import BatchEncoding, PreTrainedConfig

from ..clipping.records import length_of
from ..core.draws import Record

_CHOICES = 2


@dataclass(frozen=True)
class Inputs:
    """How to make up a record that a model takes."""

    make: Callable[[int, torch.Generator], Record]  # about so many tokens long
    optional: frozenset[str] = frozenset()  # other fields that the model takes


def without_adapters(model: nn.Module) -> nn.Module:
    """The transformers model inside a peft wrapper."""
    return getattr(model, "get_base_model", lambda: model)()


def config_of(model: nn.Module) -> PreTrainedConfig:
    return getattr(without_adapters(model), "config", None)


def text_config(model: nn.Module) -> PreTrainedConfig | None:
    config = config_of(model)
    return config.get_text_config() if isinstance(config, PreTrainedConfig) else config


def is_encoder_decoder(model: nn.Module) -> bool:
    return bool(getattr(config_of(model), "is_encoder_decoder", False))


def arguments_of(model: nn.Module) -> list[str]:
    return list(inspect.signature(type(without_adapters(model)).forward).parameters)[1:]


def call_with_what_it_takes(model: nn.Module, record: Record) -> object:
    return model(**{key: value for key, value in record.items() if key in arguments_of(model)})


def pad_token_id(model: nn.Module) -> int:
    config = text_config(model)
    token = getattr(config, "pad_token_id", None)
    return token if isinstance(token, int) and 0 <= token < getattr(config, "vocab_size", math.inf) else 0


def ordinary_tokens(model: nn.Module, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """None of them pads, ends a text or stands for an image."""
    sizes = [module.num_embeddings for module in model.modules() if isinstance(module, nn.Embedding)]
    vocabulary = getattr(text_config(model), "vocab_size", None) or (sizes[0] if sizes else 2)
    configs = (text_config(model), config_of(model))
    settings = [item for config in configs for item in getattr(config, "__dict__", {}).items()]
    special = [pad_token_id(model), *(value for key, value in settings if key.endswith(("_token_id", "_token_index")))]
    tokens = torch.tensor([token for token in range(min(vocabulary, 1000)) if token not in special] or [0])
    return tokens[torch.randint(len(tokens), shape, generator=generator)]


def tokens(model: nn.Module, choices: bool = False) -> Inputs:
    def make(length: int, generator: torch.Generator) -> Record:
        ids = ordinary_tokens(model, (1, _CHOICES, length) if choices else (1, length), generator)
        if is_encoder_decoder(model) and isinstance(end := getattr(text_config(model), "eos_token_id", None), int):
            ids[..., -1] = end
        return {"input_ids": ids}

    optional = {"attention_mask", "token_type_ids", "position_ids"}.intersection(arguments_of(model))
    return Inputs(make, frozenset(optional | {"attention_mask"}))


def target_length(length: int) -> int:
    """Unlike the source's, and in another order."""
    return {5: 7, 3: 11}.get(length, 4)


def pixels(model: nn.Module) -> Inputs:
    config = config_of(model)
    config = getattr(config, "vision_config", config)
    size = getattr(config, "image_size", 64)
    shape = (1, getattr(config, "num_channels", 3), *((size, size) if isinstance(size, int) else size))
    return Inputs(lambda _, generator: {"pixel_values": torch.randn(shape, generator=generator).to(_dtype(model))})


def guessed(model: nn.Module) -> Inputs | None:
    """For a model of no known task, by its first argument."""
    first = next(iter(arguments_of(model)), "")
    if first == "input_ids":
        plain = tokens(model, type(without_adapters(model)).__name__.endswith("ForMultipleChoice"))
        if not (is_encoder_decoder(model) and hasattr(model, "generate") and model.get_output_embeddings()):  # type: ignore[operator]
            return plain

        def make(length: int, generator: torch.Generator) -> Record:
            target = ordinary_tokens(model, (1, target_length(length)), generator)
            return {**plain.make(length, generator), "decoder_input_ids": target}

        return Inputs(make, plain.optional | {"decoder_attention_mask"})
    if first == "pixel_values" and text_config(model) is not None:
        return pixels(model)
    layer = next((module for module in model.modules() if module._parameters), None)
    if first and isinstance(layer, nn.Linear):
        return Inputs(lambda _, generator: {first: torch.randn(1, layer.in_features, generator=generator)})
    return None


def shaped_like(model: nn.Module, example: Record) -> Inputs:
    """With the fields, shapes and types of a real record, and none of its values."""

    def made_up(key: str, value: object, length: int, generator: torch.Generator) -> Any:
        if isinstance(value, Mapping):
            kind = type(value) if isinstance(value, BatchEncoding) else dict
            return kind({name: made_up(str(name), item, length, generator) for name, item in value.items()})
        if type(value) in (list, tuple):
            return type(value)(made_up(key, item, length, generator) for item in value)  # type: ignore[attr-defined, call-arg]
        if not isinstance(value, Tensor):
            return type(value)() if isinstance(value, int | float | str | bytes) else None
        per_token = value.shape == (1, length_of(example)) and not value.is_floating_point() and value.numel() > 1
        shape = (1, length) if per_token else tuple(value.shape)
        if "mask" in key:
            return torch.ones(shape, dtype=value.dtype)
        if value.is_floating_point():
            return torch.rand(shape, generator=generator).to(value.dtype)
        if key.endswith("input_ids"):
            return ordinary_tokens(model, shape, generator)
        return torch.zeros(shape, dtype=value.dtype)

    def make(length: int, generator: torch.Generator) -> Record:
        return made_up("", example, length, generator)

    return Inputs(make)


def _dtype(model: nn.Module) -> torch.dtype:
    return next((p.dtype for p in model.parameters() if p.is_floating_point()), torch.float32)
