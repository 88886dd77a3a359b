"""The keys of `hf-flashdp train`, from a recipe and from flags."""

import argparse
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from transformers import HfArgumentParser, TrainingArguments

from ..arguments import PrivacyArguments, option
from ..data.options import DataOptions
from ..notices import suggestion
from . import bundled
from .parsing import Parser, whole_number
from .recipe_file import read_recipe, typed


@dataclass
class ModelOptions:
    model_name_or_path: str | None = option(None, "A hub checkpoint or a folder to fine-tune.")
    config_name: str | None = option(None, "A configuration. Alone, it means pre-training from scratch.")
    model_type: str | None = option(None, "Pre-train from this type's default configuration, such as gpt2 or llama.")
    config_overrides: str | None = option(None, "Changes to the configuration: a mapping, or n_layer=2,n_embd=64.")
    tokenizer_name: str | None = option(None, "The default is the model's or the configuration's.")
    dtype: str = option("float32", "The type of the weights: float32 or bfloat16. For speed alone, use bf16.")
    lora_r: int | None = option(None, "Train LoRA adapters of this rank, and nothing else.")
    lora_alpha: int | None = option(None, "The default is 2 × lora_r.")
    lora_target_modules: str = option("all-linear", "Comma-separated module names.")
    pipeline_stages: int = option(1, "Cut the model over this many processes.")
    dry_run: bool = option(False, "Print the stage split, memory and σ, without loading weights or data.")
    num_records: int | None = option(None, "N, for dry_run.")
    num_processes: int | None = option(None, "The number of processes, for dry_run.")


class Options(NamedTuple):
    model: ModelOptions
    data: DataOptions
    privacy: PrivacyArguments
    training: dict[str, Any]  # TrainingArguments starts the process group, so it is built later


_CLASSES = (ModelOptions, DataOptions, PrivacyArguments, TrainingArguments)
_VALIDATION_DATASET = ("validation_dataset_name", "validation_dataset_config_name")
# A flag that names another model or other data replaces the recipe's, however the recipe named its own.
_REPLACES = {
    "model_name_or_path": ("config_name", "model_type", "config_overrides", "tokenizer_name"),
    "config_name": ("model_type", "config_overrides"),
    "train_file": ("dataset_name", "dataset_config_name", *_VALIDATION_DATASET),
    "dataset_name": ("train_file", "dataset_config_name", *_VALIDATION_DATASET),
    "validation_file": _VALIDATION_DATASET,
}


class _Parser(HfArgumentParser):
    error = Parser.error


def parse(argv: Sequence[str]) -> Options:
    parser = _Parser(
        dataclass_types=_CLASSES, prog="hf-flashdp train", usage="%(prog)s [RECIPE.yaml] [--key value ...]"
    )
    parser.allow_abbrev = False
    actions: dict[str, argparse.Action] = {}
    for action in parser._actions[1:]:
        actions.setdefault(action.dest, action)
        action.default = argparse.SUPPRESS
        action.type = whole_number if action.type is int else action.type
    has_recipe = bool(argv) and not argv[0].startswith("-")
    namespace, unknown = parser.parse_known_args(argv[has_recipe:])
    if unknown and not unknown[0].startswith("-"):
        raise ValueError(f"Unexpected argument {unknown[0]!r}. The recipe comes first, then --key value pairs.")
    if unknown:
        raise ValueError(f"Unknown flag {unknown[0]}.{suggestion(unknown[0].lstrip('-').split('=')[0], actions)}")
    flags, values = vars(namespace), {}
    if has_recipe:
        path = bundled.find(argv[0])
        for key, value in read_recipe(path).items():
            if key not in actions:
                raise ValueError(f"{path} has the unknown key '{key}'.{suggestion(key, actions)}")
            if value is not None and not any(key in _REPLACES.get(flag, ()) for flag in flags):
                values[key] = _converted(actions[key], value, f"{path}: {key}")
    values |= flags
    if isinstance(values.get("fsdp"), str):
        values["fsdp"] = typed(values["fsdp"]) or None
    values.setdefault("use_cpu", not torch.accelerator.is_available())
    model, data, privacy, training = (
        {field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values}
        for cls in _CLASSES
    )
    return Options(ModelOptions(**model), DataOptions(**data), PrivacyArguments(**privacy), training)


def _converted(action: Any, value: Any, where: str) -> Any:
    if not isinstance(value, str):
        takes_list = action.nargs == "+" or action.dest in ("report_to", "lora_target_modules", "fsdp")
        takes_mapping = action.dest.endswith(("_kwargs", "_config", "_overrides"))
        if not (takes_list if isinstance(value, list) else takes_mapping):
            raise ValueError(f"{where} takes a single value, not a {'list' if isinstance(value, list) else 'mapping'}.")
        return value
    try:
        converted = action.type(value) if callable(action.type) and action.type is not dict else value
    except (TypeError, ValueError, argparse.ArgumentTypeError):
        wanted = {whole_number: "a whole number", float: "a number"}.get(action.type, "true or false")
        raise ValueError(f"{where} must be {wanted}, not {value!r}.") from None
    if action.choices and converted not in action.choices:
        raise ValueError(f"{where} must be one of {', '.join(map(str, action.choices))}, not {value!r}.")
    return [converted] if action.nargs == "+" else converted
