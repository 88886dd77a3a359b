"""The tokenised corpus on disk. Sampling needs N and random access, so even a stream is written out first."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np
import torch
from filelock import FileLock, Timeout
from huggingface_hub.constants import HF_HOME
from numpy.typing import NDArray
from torch.nn.utils.rnn import pad_sequence

from ..clipping.records import IGNORED_LABEL
from ..parallel import world
from ..spending.files import flush_to_disk
from ..spending.storage import load
from . import progress, superseded, tokenizing
from .documents import Documents, Form
from .options import DataOptions
from .shards import Shards
from .sources import Source

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_CACHE_VERSION = 9
# Options that do not change the records of a given source and tokenizer.
_NOT_IN_KEY = (
    *("train_file", "dataset_name", "dataset_config_name", "streaming", "max_train_samples", "max_eval_samples"),
    *("validation_file", "validation_dataset_name", "validation_dataset_config_name", "chat_template", "block_size"),
    *("cache_dir", "overwrite_cache", "preprocessing_num_workers"),
)
_UNITS = {"document": "one document: all the records cut from it", "file": "one file: all the records cut from it"}


class Corpus(torch.utils.data.Dataset[dict[str, torch.Tensor]]):
    """Tokenised records in the cache, as a dataset."""

    def __init__(self, folder: Path, unit_column: str | None) -> None:
        self.folder, self.unit_column = folder, unit_column
        damaged = ValueError(f"The tokenised records in {folder} are damaged. Make them again with --overwrite_cache.")
        if not (stored := load(folder / "facts.json")):
            raise damaged
        superseded.hold(folder, self)
        self.facts: dict[str, str] = stored["facts"]
        self.notices: list[str] = stored["notices"]
        self.form, self._length, self.record_description = Form(*stored["form"]), stored["records"], stored["record"]
        self.largest_token: int = stored["largest_token"]
        self.block_size: int = stored["block_size"]
        self.is_joined: bool = stored["is_joined"]
        self.column_names = ["input_ids", "labels", *([unit_column] if unit_column else [])]
        if self.form.unit in _UNITS:
            self.unit_description = _UNITS[self.form.unit]
        if not self._is_whole():
            raise damaged

    def _is_whole(self) -> bool:
        try:
            tokens, index = self._arrays
        except (FileNotFoundError, ValueError):
            return False
        return len(index) == self._length and len(tokens) == int(index[-1, 0])

    def understood(self) -> str:
        """How the data was read, in one line that holds no count and nothing of any record."""
        facts = self.facts
        details = [f"{name} {facts[name]}" for name in ("split", "sheet", "delimiter", "header") if name in facts]
        columns = ", ".join(facts[name] for name in ("columns", "also read") if name in facts)
        where = "a document on each line" if facts["format"] == "text" else f"{self.form.kind} from '{columns}'"
        units = {"record": "one record", "column": f"all the records that share a value of '{self.unit_column}'"}
        unit = (units | _UNITS)[self.form.unit].partition(":")[0]
        record = self.record_description.removeprefix("one record: ").partition(";")[0]
        shape = facts["format"] + (f" ({', '.join(details)})" if details else "")
        shape += ", from all its files" if "files" in facts else ""
        return f"{shape}, with {where}. A record is {record}. A unit is {unit}."

    @functools.cached_property
    def _arrays(self) -> tuple[NDArray[np.uint32], NDArray[np.int64]]:
        index = np.memmap(self.folder / "index.bin", np.int64, "r").reshape(-1, 2)  # each record's end, and its unit
        return np.memmap(self.folder / "tokens.bin", np.uint32, "r"), index

    def stored(self) -> Iterator[tuple[tokenizing.Tokens, int]]:
        """Each record as it is kept, and its unit. Without a unit column, that is its document."""
        (tokens, index), start = map(np.asarray, self._arrays), 0
        for end, unit in index:
            yield tokens[start:end], int(unit)
            start = end

    def stored_input_ids(self) -> Iterator[tokenizing.Tokens]:
        return (tokens & ~tokenizing.UNLABELLED for tokens, _ in self.stored())

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_arrays"}

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, key: int) -> dict[str, torch.Tensor]: ...
    @overload
    def __getitem__(self, key: str) -> NDArray[np.int64]: ...
    def __getitem__(self, key: int | str) -> dict[str, torch.Tensor] | NDArray[np.int64]:
        tokens, index = self._arrays
        if isinstance(key, str):
            if key != self.unit_column:
                raise KeyError(key)
            return index[:, 1]
        stored = tokens[index[key - 1, 0] if key else 0 : index[key, 0]]
        ids = torch.from_numpy(np.array(stored & ~tokenizing.UNLABELLED, np.int64))
        unlabelled = torch.from_numpy(np.array(stored >= tokenizing.UNLABELLED))
        unlabelled[0] = True  # nothing predicts it, yet Trainer would count it in GPT-2's evaluation loss
        return {"input_ids": ids, "labels": ids.masked_fill(unlabelled, IGNORED_LABEL)}


def collate(rows: Sequence[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    ids = [row["input_ids"] for row in rows]
    return {
        "input_ids": pad_sequence(ids, batch_first=True),
        "attention_mask": pad_sequence([torch.ones_like(row) for row in ids], batch_first=True),
        "labels": pad_sequence([row["labels"] for row in rows], batch_first=True, padding_value=IGNORED_LABEL),
    }


def cache_root(cache_dir: str | None) -> Path:
    return Path(cache_dir or HF_HOME, "hf_flashdp").expanduser()


def refuse_mixed_units(source: Source, options: DataOptions, limit: int | None, unit_column: str | None) -> None:
    """Refuses the settings under which one unit would decide what becomes of another's rows."""
    if limit and unit_column:
        name = "max_train_samples" if source.split == "train" else "max_eval_samples"
        raise ValueError(
            f"{name} cannot go with privacy_unit_column: keeping the first records would let one person decide who "
            "else is in. Unset it." + (" For a shorter run, set max_steps." if source.split == "train" else "")
        )
    if options.join_documents and unit_column:
        raise tokenizing.mixed_units()


def folder_for(
    source: Source,
    options: DataOptions,
    tokenizer: "PreTrainedTokenizerBase",
    block_size: int,
    limit: int | None,
    unit_column: str | None,
) -> Path:
    """Where the cache keeps these records. The folder exists only once they are complete."""
    return cache_root(options.cache_dir) / _key(source.identity(), options, tokenizer, block_size, limit, unit_column)


def _key(data: object, options: DataOptions, tokenizer: "PreTrainedTokenizerBase", *others: object) -> str:
    settings = {key: value for key, value in dataclasses.asdict(options).items() if key not in _NOT_IN_KEY}
    key = [_CACHE_VERSION, data, settings, _fingerprint(tokenizer), *others]
    return hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]


def prepare(
    source: Source,
    options: DataOptions,
    tokenizer: "PreTrainedTokenizerBase",
    block_size: int,
    limit: int | None,
    unit_column: str | None,
) -> Corpus:
    """Tokenise `source`, unless the cache has it.

    Of the processes that share a cache, as the ranks of a launch do, the first leads: it joins the shards into the
    corpus. The others tokenise shards for it. They wait on a lock, since a collective would time out within the hour.
    """
    refuse_mixed_units(source, options, limit, unit_column)
    folder = folder_for(source, options, tokenizer, block_size, limit, unit_column)
    if folder.is_dir() and not options.overwrite_cache:  # nothing is written, so the cache may be read-only
        return Corpus(folder, unit_column)
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    lead, draft = FileLock(folder.with_suffix(".lock")), folder.with_suffix(".draft")
    if options.overwrite_cache:
        with lead:
            shutil.rmtree(draft, ignore_errors=True)
            if folder.is_dir():
                shutil.rmtree(folder.rename(draft))  # so that a kill leaves no part of it under its own name
        world.barrier()
    workers, encoder = (
        options.preprocessing_num_workers,
        tokenizing.Encoder(tokenizer, block_size, options.join_documents),
    )
    shards = Shards(draft, folder, encoder, workers, ahead=workers - 1 if limit else 2 * workers * world.size())
    try:
        lead.acquire(blocking=False)
    except Timeout:
        # A helper reads all the data for itself, so it would download a stream again, and read past a limit.
        if not (folder.is_dir() or limit or (options.streaming and not source.is_listed())):
            shards.help_with(tokenizing.batches(Documents(source, options, unit_column)))
        lead.acquire()
    try:
        if not folder.is_dir():
            _write(shards, Documents(source, options, unit_column), limit)
            named = [os.path.abspath(source.file or source.dataset or ""), source.config, source.split]
            superseded.remove_older(folder, _key(named, options, tokenizer, block_size, limit, unit_column))
        shutil.rmtree(draft, ignore_errors=True)
        return Corpus(folder, unit_column)
    except ValueError:  # the data must be mended, and will then have another folder
        shutil.rmtree(draft, ignore_errors=True)
        raise
    finally:
        lead.release()


def _fingerprint(tokenizer: "PreTrainedTokenizerBase") -> list[object]:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    probe = tokenizer("a probe")["input_ids"]  # this also resets the back end's padding and truncation
    rules = backend.to_str() if backend else json.dumps(tokenizer.get_vocab(), sort_keys=True)
    named = sorted(map(str, tokenizer.special_tokens_map.items()))  # a chat template can write any of them
    return [hashlib.sha256(rules.encode()).hexdigest(), probe, named, tokenizer.chat_template]


def _write(shards: Shards, documents: Documents, limit: int | None) -> None:
    folder, reading, encoder = shards.folder / "whole", documents.reading, shards.encoder
    folder.mkdir(parents=True, exist_ok=True)
    count = end = largest = 0
    with (
        progress.shown(reading.progress, f"Tokenising {documents.source.name}") as update,
        contextlib.closing(shards.records(tokenizing.batches(documents, limit), reading)) as parts,
        (folder / "tokens.bin").open("wb") as tokens_file,
        (folder / "index.bin").open("wb") as index_file,
    ):
        for part in encoder.in_blocks(parts, reading):
            lengths = part.lengths[: limit and limit - count]
            tokens = part.tokens[: lengths.sum()]
            tokens_file.write(tokens.tobytes())
            index_file.write(np.column_stack([end + lengths.cumsum(), part.units[: len(lengths)]]).tobytes())
            count, end = count + len(lengths), end + len(tokens)
            largest = int((tokens & ~tokenizing.UNLABELLED).max(initial=largest))
            update()
            if count == limit:
                break
    if not count:
        raise ValueError(
            f"{documents.source.name} is empty once rows with nothing to train on in block_size={encoder.block_size} "
            "tokens are left out. `hf-flashdp inspect --tokenizer_name` gives the reasons."
        )
    record = tokenizing.describe_record(documents.form.kind, encoder.block_size, encoder.is_joined)
    stored: dict[str, object] = {
        "facts": reading.facts,
        "notices": sorted(reading.notices),
        "form": documents.form,
        "record": record,
    }
    stored |= {"block_size": encoder.block_size, "is_joined": encoder.is_joined}
    (folder / "facts.json").write_text(json.dumps({**stored, "records": count, "largest_token": largest}))
    for path in folder.iterdir():
        flush_to_disk(path)
    folder.rename(shards.finished)
