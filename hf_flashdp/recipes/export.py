"""A whole model to hand over: its weights with any adapter merged, its tokenizer, its history and its statement."""

import contextlib
import dataclasses
import json
import os
import shutil
from functools import partial
from pathlib import Path

import torch
import transformers
from torch import nn
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from ..data.prompts import Framing
from ..report import card, page, plot
from ..report.privacy_report import PrivacyReport
from ..run import saving
from ..spending import lineage, reader, storage, writer
from ..spending.files import files_in, is_weights
from ..spending.storage import SCHEMA_NAME
from . import adapters, merging, models
from .options import ModelOptions

# What goes along as it is: ours, a processor's and sentence-transformers'.
_COPIED = (
    SCHEMA_NAME,
    plot.PLOT_NAME,
    "*processor_config.json",
    "chat_template.json",
    "modules.json",
    "*sentence_*.json",
)


def export(folder: Path, out: Path, dtype: str | None) -> PrivacyReport:
    """`out` is whole or empty. Checkpoints, logs, the ledger and whatever else lies in `folder` stay behind."""
    writer.recover(out)
    is_new = not os.path.lexists(out)
    if not is_new and not (out.is_dir() and writer.is_empty(out)):
        raise ValueError(f"{out} exists, and the statement would not describe what it holds. Name a new folder.")
    stored = reader.checked(folder)
    if stored.is_of_columns_alone:
        raise ValueError(f"A table without a text needs no export. Hand over {SCHEMA_NAME} and {storage.REPORT_NAME}.")
    model, tokenizer, copied = _load(folder, dtype), _tokenizer(folder), _copied(folder)
    statement = stored.covering(lineage.history_of(str(folder), model))
    settings = {name: _without_path(value) for name, value in statement.settings.items()}
    if stored.files is None or any(is_weights(name) and name not in stored.files for name in copied):
        settings[page.CAUTION] = "the weights had no hash before their export, and may have changed since training"
    statement = storage.Statement(statement.figures, statement.ledger, statement.layout, None, settings)
    if is_merged := bool(adapters.folders_of(str(folder))):
        model = merging.merged(model, adapters.Extras.beside(str(folder)), str(folder))
        model.to(getattr(torch, dtype or "float32"))

    def write(draft: Path) -> None:
        model.save_pretrained(draft)  # type: ignore[operator]
        if is_merged:
            merging.refuse_unless_loaded_alike(draft, model)
        if tokenizer is not None:
            tokenizer.save_pretrained(draft)
        for name in copied:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / name, draft / name)
        for name in filter(is_weights, files_in(draft)):  # safetensors writes files that only their owner can read
            shutil.copymode(draft / "config.json", draft / name)

    try:
        saving.save(out, statement, partial(saving.write_model, model, statement.ledger, write, None), model)
    finally:
        with contextlib.suppress(OSError):
            if is_new:
                out.rmdir()  # only if nothing has arrived
    return PrivacyReport.of_statement(statement)


def _load(folder: Path, dtype: str | None) -> nn.Module:
    """As the class that was saved. An adapter of an earlier release has only its task to tell that by."""
    name, folders = str(folder), adapters.folders_of(str(folder))
    saved_as, *_ = storage.load(folder / "config.json").get("architectures") or [""]
    if not (folders or hasattr(transformers, saved_as)):
        raise ValueError(
            f"{folder} holds neither an adapter nor one of transformers' own models, so it cannot be loaded here. "
            "If it is a checkpoint of a PrivateRun, resume it, call save_model, and export that. A model of your "
            "own class needs no export: hand over the folder that save_model wrote, with the class's code."
        )
    config = models.load_config(ModelOptions(model_name_or_path=name))
    with models.loading("adapter" if folders else "model", name):
        if not folders:
            return models.load_base(getattr(transformers, saved_as), name, config, dtype or "auto")
        stored, extras = storage.load(folder / "adapter_config.json"), adapters.Extras.beside(name)
        kind = extras.facts["class"] if extras else (stored.get("auto_mapping") or {}).get("base_model_class")
        by_task = "AutoModel" + card.TASK_CLASSES.get(stored.get("task_type", ""), "")
        kind = getattr(transformers, kind or "", None) or getattr(
            transformers, by_task.removesuffix("ForFeatureExtraction")
        )
        return adapters.put_on(models.load_base(kind, name, config, torch.float32), name).eval()


def _copied(folder: Path) -> list[str]:
    """sentence-transformers keeps each of its modules after the first in a folder, which `modules.json` names."""
    modules = json.loads(path.read_bytes()) if (path := folder / "modules.json").is_file() else []
    parts = {module["path"] for module in modules}
    return [
        name
        for name in files_in(folder)
        if (name.partition("/")[0] in parts if "/" in name else any(map(Path(name).match, _COPIED)))
    ]


def _tokenizer(folder: Path) -> PreTrainedTokenizerBase | None:
    """Without what leads to the owner's cache or base model."""
    base = str(adapters.base_of(str(folder)))
    name = str(folder) if (folder / "tokenizer_config.json").is_file() else base
    if Path(name).is_dir() and not Path(name, "tokenizer_config.json").is_file():
        return None
    with models.loading("tokenizer", name):
        tokenizer = AutoTokenizer.from_pretrained(name)
    if framing := Framing.stored_in(tokenizer):
        dataclasses.replace(framing, traces=()).store_in(tokenizer)
    adapters.untie(tokenizer)
    return tokenizer


def _without_path(value: object) -> object:
    is_local = isinstance(value, str) and (os.path.isabs(value) or os.path.isdir(value))
    return "a local folder" if is_local else value
