"""Telling files apart, and writing them so that a crash or a full disk loses nothing."""

import hashlib
import json
import os
import re
from pathlib import Path


def is_weights(name: str) -> bool:
    """Whether a file of this path holds weights, or the index of their shards."""
    stem = r"(pytorch_|adapter_)?model(-[^/]*)?|adapter_extras"
    return bool(re.search(rf"(^|/)({stem})\.(safetensors|bin)(\.index\.json)?$", name))


def weight_files(folder: Path) -> set[str]:
    """Return the names of the files of weights that lie directly in `folder`."""
    return {path.name for path in folder.glob("*") if is_weights(path.name)}


def files_in(folder: Path) -> list[str]:
    """Return every file under `folder`, by its path within it, in order."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def short_hash(value: object) -> str:
    """Return an id for `value` that is the same in every process."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def write_json(path: Path, data: object) -> None:
    """Write JSON atomically. It has no infinity, so an infinite ε is written as 1e999, which parsers read as one."""
    write_atomically(path, json.dumps(data, indent=2).replace('epsilon": Infinity', 'epsilon": 1e999') + "\n")


def write_atomically(path: Path, text: str) -> None:
    """Write a file such that, after a crash or a full disk, it holds either the old text or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"_{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        flush_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    flush_to_disk(path.parent)


def flush_to_disk(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
