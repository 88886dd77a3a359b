"""The help of `hf-flashdp train`: our keys in groups, and of Trainer's only the usual ones."""

import argparse
import dataclasses
import itertools
import shutil
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

USAGE = "hf-flashdp train [RECIPE.yaml] [--key value ...]"
_EXAMPLE = """\
example:
  hf-flashdp train --model_name_or_path distilbert/distilgpt2 --train_file notes.csv \\
      --privacy_unit_column patient --max_records_per_unit 4 --target_epsilon 8 \\
      --auto_settings true --num_train_epochs 3 --output_dir runs/notes"""
_PREPARE = """\
usage: hf-flashdp prepare [RECIPE.yaml] [--key value ...]

Tokenise the data into the cache that train uses. It needs no GPU, and after a kill it goes on where it was.
It takes every key of train. These bear on the cache:
"""
_SYNTHESIZE = """\
usage: hf-flashdp synthesize [RECIPE.yaml] [--key value ...]

Learn a table's columns and its text privately, and write a made-up table of the same kind, under one ε.
Without a budget, sample from the finished model that model_name_or_path names, which costs nothing.

example:
  hf-flashdp synthesize --model_name_or_path distilbert/distilgpt2 --train_file reviews.csv --text_column review \\
      --columns age stars bought --ranges age=0:110 --target_epsilon 4 --output_dir runs/reviews --output_file made.csv

It takes the keys of `hf-flashdp train --help`, with LoRA, a batch size and a learning rate that suit it, and these:
"""
_USUAL_TRAINING = {
    "output_dir": "Where the model and its statement go.",
    "per_device_train_batch_size": "The most records in one pass.",
    "gradient_accumulation_steps": "The expected batch is this many passes on each device.",
    "num_train_epochs": "Draws of a record, on average.",
    "max_steps": "The steps, in place of num_train_epochs.",
    "learning_rate": "Private training often needs ten times the usual one.",
    "bf16": "Compute in bfloat16.",
    "eval_strategy": "When to evaluate during training: no, steps or epoch.",
    "do_eval": "Evaluate on the dataset's validation split, which must be public.",
    "save_strategy": "When to save checkpoints: no, steps or epoch.",
    "resume_from_checkpoint": "A checkpoint, or true for the last one.",
    "report_to": "A tracker, such as wandb.",
}
_FIRST = [
    *("model_name_or_path", "task", "train_file", "text_column", "label_column", "labels", "validation_file"),
    *("target_epsilon", "privacy_unit_column", "max_records_per_unit"),
    *("auto_settings", "num_train_epochs", "output_dir"),
]
_RARE = ["dp_backend", "clipping_function", "private_loss_bound", "records_are_independent"]  # under --help-all
_COLUMN = 33


def text(actions: Mapping[str, argparse.Action], classes: Sequence[type], command: str, is_complete: bool) -> str:
    model, data, privacy, training, *own = ([field.name for field in dataclasses.fields(cls)] for cls in classes)
    groups = {"privacy": privacy, "model": model, "data": data, "training": list(_USUAL_TRAINING)}
    if command == "prepare" and not is_complete:
        keys = ["model_name_or_path", "config_name", "model_type", "tokenizer_name", "privacy_unit_column"]
        return "\n".join([_PREPARE, *_entries(actions[key] for key in (*keys, "max_records_per_unit", *data))])
    if command == "synthesize":
        actions["seed"].help = "Repeats the same rows. The default is a fresh draw. It has no bearing on the guarantee."
        groups = {command: list(itertools.chain(*own)), **groups}
        if not is_complete:
            return "\n".join([_SYNTHESIZE, *_entries(actions[key] for key in groups[command])])
    if is_complete:
        groups["the rest of TrainingArguments"] = [key for key in training if key not in _USUAL_TRAINING]
    else:
        groups["privacy"] = [key for key in privacy if key not in _RARE]
        groups["training"] = ["bf16", "eval_strategy", "resume_from_checkpoint", "report_to"]
    groups = {"for a first run": _FIRST} | {
        title: [key for key in keys if key not in _FIRST] for title, keys in groups.items()
    }
    parts = [
        f"usage: {USAGE}",
        "Train a model privately. A recipe holds the same keys as the flags.",
        _EXAMPLE,
    ]
    for title, keys in groups.items():
        parts.append("\n".join([f"{title}:", *_entries(actions[key] for key in keys if key in actions)]))
    ending = [] if is_complete else ["--help-all adds the rarer keys, and every field of TrainingArguments."]
    return "\n\n".join([*parts, *ending])


def _entries(actions: Iterable[argparse.Action]) -> Iterator[str]:
    width = max(min(shutil.get_terminal_size((120, 0)).columns, 120), 80) - _COLUMN
    for action in actions:
        words = _USUAL_TRAINING.get(action.dest) or (action.help or "").replace("%%", "%")
        if action.default not in (None, False, "", -1) and "default" not in words:
            words += f" Default: {getattr(action.default, 'value', action.default)}."
        for flag, line in itertools.zip_longest([f"  --{action.dest} "], textwrap.wrap(words, width), fillvalue=""):
            yield f"{flag:{_COLUMN}}{line}".rstrip()
