"""The keys of `hf-flashdp train`, from a recipe and from flags."""

import argparse
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from transformers import HfArgumentParser, TrainingArguments

from ..arguments import PrivacyArguments, option
from ..data.options import DataOptions
from ..notices import say, suggestion
from ..spending.storage import LEDGER_NAME
from . import bundled, usage
from .parsing import Parser, as_choice, whole_number, with_escapes
from .recipe_file import Value, read_recipe, typed
from .tasks import TaskOptions


@dataclass
class ModelOptions:
    """The recipe keys that choose and build the model."""

    model_name_or_path: str | None = option(None, "A hub checkpoint or a folder to fine-tune. It may be a LoRA output.")
    config_name: str | None = option(None, "A configuration. Alone, it means pre-training from scratch.")
    model_type: str | None = option(None, "Pre-train from this type's default configuration, such as gpt2 or llama.")
    config_overrides: str | None = option(None, "Changes to the configuration: a mapping, or n_layer=2,n_embd=64.")
    tokenizer_name: str | None = option(None, "The default is the model's.")
    dtype: str = option("float32", "The type of the weights: float32 or bfloat16. For speed alone, use bf16.")
    lora_r: int | None = option(None, "Train only LoRA adapters, of this rank. 0 trains every weight.")
    lora_alpha: int | None = option(None, "The default is 2 × lora_r.")
    lora_target_modules: str = option(
        "all-linear", "Comma-separated module names, or none for a classifier's head alone."
    )
    overwrite_output_dir: bool = option(False, "Replace a finished model in output_dir, and do not move it aside.")
    pipeline_stages: int = option(1, "Processes to cut the model over.")
    dry_run: bool = option(False, "Print the stage split, memory and σ, without loading weights or data.")
    num_records: int | None = option(None, "N, for a dry_run of unprepared data.")
    num_processes: int | None = option(None, "The number of processes, for dry_run.")

    def __post_init__(self) -> None:
        self.lora_r = self.lora_r or None


class Options(NamedTuple):
    """All the settings of a recipe, by what they configure."""

    model: ModelOptions
    data: DataOptions
    privacy: PrivacyArguments
    training: dict[str, object]  # TrainingArguments starts the process group, so it is built later
    flags: frozenset[str] = frozenset()  # the keys that were given on the command line
    given: frozenset[str] = frozenset()  # those, and the recipe's
    task: TaskOptions = TaskOptions()

    def without_devices(self) -> "Options":
        """For work that trains nothing, so that a recipe for GPUs can be read on any machine."""
        changes = {"use_cpu": True, "tf32": None, "ddp_backend": None, "report_to": "none"}
        return self._replace(training={"output_dir": "unused", **self.training, **changes})

    @property
    def resume(self) -> str | bool | None:
        """The checkpoint to resume from, or True for the latest."""
        given = self.training.get("resume_from_checkpoint")
        return {"true": True, "last": True, "false": None}.get(str(given).lower(), str(given) if given else None)

    def counting_its_ledger(self) -> "Options":
        """A cap counts the runs in output_dir. Named here, they are counted before anything else is spent."""
        folder = str(self.training.get("output_dir"))
        if self.resume or not (self.privacy.max_total_epsilon and Path(folder, LEDGER_NAME).is_file()):
            return self
        earlier = [*(self.privacy.earlier_runs or ()), folder]
        return self._replace(privacy=dataclasses.replace(self.privacy, earlier_runs=earlier))


_Settings = TypeVar("_Settings")
_CLASSES = (ModelOptions, DataOptions, PrivacyArguments, TrainingArguments)
_VALIDATION_DATASET = ("validation_dataset_name", "validation_dataset_config_name")
# A flag that names another model or other data replaces the recipe's, however the recipe named its own.
_REPLACES = {
    "model_name_or_path": ("config_name", "model_type", "config_overrides", "tokenizer_name"),
    "config_name": ("model_type", "config_overrides"),
    "train_file": ("dataset_name", "dataset_config_name", "num_records", *_VALIDATION_DATASET),
    "dataset_config_name": ("num_records",),
    "dataset_name": ("train_file", "dataset_config_name", "num_records", *_VALIDATION_DATASET),
    "validation_file": _VALIDATION_DATASET,
}
# What other tools call our keys.
_OTHER_NAMES = {
    "target_epsilon": "epsilon eps dp_epsilon privacy_budget",
    "target_delta": "delta",
    "noise_multiplier": "sigma noise",
    "per_sample_max_grad_norm": "clip_norm clipping_norm l2_norm_clip max_per_sample_grad_norm",
    "privacy_unit_column": "unit unit_column user_column",
    "per_device_train_batch_size": "batch_size batch train_batch_size micro_batch_size per_gpu_train_batch_size",
    "model_name_or_path": "model model_name model_id model_path base_model checkpoint",
    "train_file": "data file input data_path train_data data_files data_dir",
    "validation_file": "eval_file val_file valid_file test_file",
    "dataset_name": "dataset",
    "text_column": "column dataset_text_field",
    "preprocessing_num_workers": "num_proc num_workers workers dataset_num_proc",
    "block_size": "max_length max_seq_length seq_length",
    "output_dir": "out output out_dir",
    "learning_rate": "lr",
    "num_train_epochs": "epochs num_epochs",
    "max_steps": "steps",
    "eval_strategy": "evaluation_strategy",
    "lora_r": "lora rank lora_rank",
}
_LOWER_CASE = ("clipping", "clipping_function", "dp_backend", "dtype", "quoting", "model_type", "report_to")


class _Parser(Parser, HfArgumentParser):
    """Parses recipe keys that are given as flags."""


def parse(argv: Sequence[str], command: str = "train") -> Options:
    values, flags = read_keys(argv, command, [TaskOptions])
    if command == "prepare" and "noise_multiplier" not in values:
        values.setdefault("target_epsilon", 1.0)  # it needs no budget, but PrivacyArguments asks for one
    task = built(TaskOptions, values)
    if task.task != "causal_lm" and values.get("pipeline_stages", 1) != 1:
        raise ValueError("A pipeline trains only causal language models. Unset pipeline_stages, or use fsdp.")
    return options_of(values, flags)._replace(given=frozenset(values), task=task)


def read_keys(
    argv: Sequence[str], command: str, own: Sequence[type] = (), given: Mapping[str, object] | None = None
) -> tuple[dict[str, object], frozenset[str]]:
    """The values that are set, and which of them by a flag.

    The fields of the dataclasses in `own` are keys too. `given` are values from Python, which count as flags.
    """
    settings = {"prog": f"hf-flashdp {command}", "usage": usage.USAGE, "conflict_handler": "resolve"}
    parser = _Parser(dataclass_types=(*own, *_CLASSES), allow_abbrev=False, **settings)  # type: ignore[call-arg, arg-type]
    actions: dict[str, argparse.Action] = {}
    for action in parser._actions[1:]:
        actions.setdefault(action.dest, action)
    if wish := {"-h", "--help", "--help-all", "--help_all"}.intersection(argv):
        print(usage.text(actions, (*_CLASSES, *own), command, is_complete=bool(wish - {"-h", "--help"})))
        parser.exit()
    for action in parser._actions[1:]:
        action.default = argparse.SUPPRESS
        action.type = str.lower if action.dest in _LOWER_CASE else whole_number if action.type is int else action.type
    actions["prompt_separator"].type = with_escapes
    has_recipe = bool(argv) and not argv[0].startswith("-")
    namespace, unknown = parser.parse_known_args(argv[has_recipe:])
    if unknown and not unknown[0].startswith("-"):
        raise ValueError(f"Unexpected argument {unknown[0]!r}. The recipe comes first, then --key value pairs.")
    if unknown:
        raise ValueError(f"Unknown flag {unknown[0]}.{_hint(unknown[0].lstrip('-').split('=')[0], actions)}")
    for key, value in vars(namespace).items():
        if isinstance(value, list) and sum(each.split("=")[0] in actions[key].option_strings for each in argv) > 1:
            say(f"only the last --{key} counts. To give several values, put them all after one --{key}.")
    flags, values = vars(namespace) | dict(given or {}), {}
    for key in flags.keys() - actions.keys():
        raise ValueError(f"Unknown key '{key}'.{_hint(key, actions)}")
    if has_recipe:
        path = bundled.find(argv[0])
        for key, value in read_recipe(path).items():
            if key not in actions:
                raise ValueError(f"{path} has the unknown key '{key}'.{_hint(key, actions)}")
            if value is not None and not any(key in _REPLACES.get(flag, ()) for flag in flags):
                values[key] = _converted(actions[key], value, f"{path}: {key}")
    values |= flags
    if isinstance(fsdp := values.get("fsdp"), str):
        values["fsdp"] = typed(fsdp) or None
    values.setdefault("use_cpu", not torch.accelerator.is_available())
    return values, frozenset(flags)


def options_of(values: dict[str, object], flags: frozenset[str]) -> Options:
    model, data, privacy = built(ModelOptions, values), built(DataOptions, values), built(PrivacyArguments, values)
    return Options(model, data, privacy, _fields_of(TrainingArguments, values), flags)


def _fields_of(cls: type, values: dict[str, object]) -> dict[str, object]:
    return {field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values}


def built(cls: type[_Settings], values: dict[str, object]) -> _Settings:
    return cls(**_fields_of(cls, values))


def _hint(key: str, known: Iterable[str]) -> str:
    name = key.lower().replace("-", "_")
    return suggestion(next((ours for ours, others in _OTHER_NAMES.items() if name in others.split()), name), known)


def _converted(action: argparse.Action, value: Value, where: str) -> object:
    if not isinstance(value, str):
        takes_list = action.nargs == "+" or action.dest in ("report_to", "lora_target_modules", "fsdp")
        takes_mapping = action.dest.endswith(("_kwargs", "_config", "_overrides")) or action.dest in (
            "labels",
            "ranges",
        )
        if not (takes_list if isinstance(value, list) else takes_mapping):
            raise ValueError(f"{where} takes a single value, not a {'list' if isinstance(value, list) else 'mapping'}.")
        if action.dest == "report_to" and isinstance(value, list):
            return [str(name).lower() for name in value]
        return value
    value = as_choice(value, action.choices)
    try:
        converted = action.type(value) if callable(action.type) and action.type is not dict else value
    except (TypeError, ValueError, argparse.ArgumentTypeError):
        wanted = (
            "a whole number" if action.type is whole_number else "a number" if action.type is float else "true or false"
        )
        raise ValueError(f"{where} must be {wanted}, not {value!r}.") from None
    if action.choices and converted not in action.choices:
        raise ValueError(f"{where} must be one of {', '.join(map(str, action.choices))}, not {value!r}.")
    return [converted] if action.nargs == "+" else converted
