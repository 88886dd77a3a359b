"""The tokenised corpus on disk. Sampling needs N and random access, so even a stream is written out first."""

import dataclasses
import functools
import hashlib
import itertools
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from huggingface_hub.constants import HF_HOME
from torch.nn.utils.rnn import pad_sequence

from ..clipping.batches import IGNORED_LABEL
from . import tokenizing
from .documents import Source, open_documents
from .options import DataOptions

_CACHE_VERSION = 2
# Options that do not change the records of a given source.
_NOT_IN_KEY = ("cache_dir", "overwrite_cache", "streaming", "max_train_samples", "max_eval_samples", "validation_file")


class Corpus(torch.utils.data.Dataset[dict[str, Any]]):
    def __init__(self, folder: Path, unit_column: str | None) -> None:
        self.folder, self.unit_column = folder, unit_column
        self.facts = json.loads((folder / "facts.json").read_text())
        self.record_description = self.facts["record"]
        self.column_names = ["input_ids", "labels", *([unit_column] if unit_column else [])]
        if unit_column and "unit" not in self.facts:
            self.unit_description = "one document: all the records cut from it"

    @functools.cached_property
    def _arrays(self) -> tuple[Any, Any]:
        index = np.memmap(self.folder / "index.bin", np.int64, "r").reshape(-1, 2)  # each record's end, and its unit
        return np.memmap(self.folder / "tokens.bin", np.uint32, "r"), index

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_arrays"}

    def __len__(self) -> int:
        return self.facts["records"]

    def __getitem__(self, key: Any) -> Any:
        tokens, index = self._arrays
        if key == self.unit_column:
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


def prepare(
    source: Source, options: DataOptions, tokenizer: Any, block_size: int, limit: int | None, unit_column: str | None
) -> Corpus:
    """Tokenise `source`, unless the cache has it. Of several processes, one does the work and the others wait."""
    if limit and unit_column:
        raise ValueError(
            "max_train_samples cannot go with privacy_unit_column: keeping the first records would let one person "
            "decide who else is in. Unset it, and train for fewer steps with max_steps."
        )
    settings = {key: value for key, value in dataclasses.asdict(options).items() if key not in _NOT_IN_KEY}
    key = [_CACHE_VERSION, source.identity(), settings, _fingerprint(tokenizer), block_size, limit, unit_column]
    root = Path(options.cache_dir or HF_HOME, "hf_flashdp").expanduser()
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = root / hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]
    with FileLock(folder.with_suffix(".lock")):
        if options.overwrite_cache or not folder.is_dir():
            draft = folder.with_suffix(".draft")
            try:
                draft.mkdir(exist_ok=True)
                _write(draft, source, options, tokenizer, block_size, limit, unit_column)
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return Corpus(folder, unit_column)


def _fingerprint(tokenizer: Any) -> list[Any]:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    probe = tokenizer("a probe")["input_ids"]  # this also resets the back end's padding and truncation
    rules = backend.to_str() if backend else json.dumps(tokenizer.get_vocab(), sort_keys=True)
    return [hashlib.sha256(rules.encode()).hexdigest(), probe, tokenizer.eos_token_id, tokenizer.chat_template]


def _write(
    folder: Path,
    source: Source,
    options: DataOptions,
    tokenizer: Any,
    block_size: int,
    limit: int | None,
    unit_column: str | None,
) -> None:
    count = end = 0
    with (
        open_documents(source, options, unit_column) as (documents, facts),
        (folder / "tokens.bin").open("wb") as tokens_file,
        (folder / "index.bin").open("wb") as index_file,
    ):
        if options.join_documents and (unit_column or facts["kind"] != "text"):
            raise ValueError("join_documents is for plain text without privacy_unit_column: it mixes units. Unset it.")
        records = tokenizing.records(documents, facts["kind"], tokenizer, block_size, options)
        for tokens, unit in itertools.islice(records, limit):
            count, end = count + 1, end + len(tokens)
            tokens_file.write(tokens.tobytes())
            index_file.write(np.int64(end).tobytes() + unit)
    if not count:
        raise ValueError(
            f"{source.file or source.dataset} is empty once blank rows are left out, or nothing in it fills a record "
            f"of block_size={block_size}. Check the file, the column and block_size."
        )
    record = tokenizing.describe_record(facts["kind"], block_size, options.join_documents)
    (folder / "facts.json").write_text(json.dumps({**facts, "records": count, "record": record}))
