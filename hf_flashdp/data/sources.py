"""From what the user names (a file, a folder, a pattern or a dataset) to its rows."""

import contextlib
import json
import logging
import os
import re
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .folders import data_files, files_below
from .formats import TEXT_ENDINGS
from .formats.columnar import as_written
from .options import DataOptions
from .partitions import columns_in, rows_with_partitions
from .rows import Reading, Row
from .unpacking import File, member_label, plain_files

_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
_SPLIT_WORD = re.compile(rf"(?<![a-z])({'|'.join(_SPLITS)})(?![a-z])")
_SHARD_NUMBER = re.compile(r"\d+-of-\d+(-[0-9a-f]+)?|[\d\W_]")


class MissingSplitError(ValueError):
    """The data has no split of that name."""


class _Listing(NamedTuple):
    """The files that a source stands for."""

    paths: list[Path]
    text_files_are_documents: bool = False


@dataclass(frozen=True)
class Source:
    """Local files, or a dataset. `split` matters where there are splits."""

    file: str | None = None
    dataset: str | None = None
    config: str | None = None
    split: str = "train"

    @property
    def name(self) -> str:
        return self.file or f"{self.dataset} ({self.split})"

    def is_listed(self) -> bool:
        """Whether `paths` are just the files of this split."""
        return self._listing(Reading(DataOptions(), ())) is not None

    def paths(self) -> list[Path]:
        """The local files that are read."""
        listing = self._listing(Reading(DataOptions(), ()))
        return [Path(os.path.realpath(path)) for path in (listing.paths if listing else files_below(self._root))]

    def identity(self) -> list[object]:
        """Changes whenever local data does, and is the same however the same files are named."""
        if (listing := self._listing(Reading(DataOptions(), ()))) is None:
            name = os.path.realpath(self._root) if self._root.is_dir() else self.dataset
            return [name, self.config, self.split, [_stamp(path) for path in files_below(self._root)]]
        files = [(_stamp(path), File.at(path).ending, columns_in(_absolute(path))) for path in listing.paths]
        return [self._root.is_file(), listing.text_files_are_documents, self.split, files]

    def rows(self, reading: Reading) -> Iterator[Row]:
        if (listing := self._listing(reading)) is None:
            yield from self._dataset_rows(reading)
            return
        is_single, count = self._root.is_file(), 0
        sizes = [path.stat().st_size if os.path.isfile(path) else 0 for path in listing.paths]
        reading.progress.total = sum(sizes)
        stamps = {path: _stamp(path) for path in filter(os.path.isfile, listing.paths)}
        for number, path in enumerate(listing.paths, 1):
            label = None if is_single else member_label(self.name, number, str(path), reading)
            for file in plain_files(path, label, reading):
                count += 1
                if file.is_one_of_many:
                    reading.facts["files"] = str(count)
                is_document = file.is_one_of_many and listing.text_files_are_documents and file.ending in TEXT_ENDINGS
                rows = rows_with_partitions(file, _absolute(path), reading)
                yield from (row._replace(file=count) for row in rows) if is_document else rows
            reading.progress.done += sizes[number - 1]
        if any(_stamp(path) != stamp for path, stamp in stamps.items()):
            raise ValueError(f"{self.name} changed while it was being read. Run again once it has been written whole.")

    @property
    def _root(self) -> Path:
        return Path(self.file or self.dataset or "").expanduser()

    def _listing(self, reading: Reading) -> _Listing | None:
        """None for what `datasets` must find: a dataset of the Hub, or a folder whose card has configurations."""
        root = self._root
        if root.is_file():
            return _Listing([root], True) if self.file else self._only_split("train", [root])
        if (root / "dataset_dict.json").is_file():
            splits = _listed(root / "dataset_dict.json", "splits")
            fitting = [str(name) for name in splits if _SPLITS.get(str(name)) == self.split]
            fitting = [self.split] if self.split in splits else fitting
            if not fitting and not (self.file and len(splits) == 1):
                raise self._no_split()
            reading.note("split", name := (fitting or [str(splits[0])])[0])
            return _Listing(_saved_files(root / name))
        if (root / "state.json").is_file() and any(root.glob("*.arrow")):
            return _Listing(_saved_files(root)) if self.file else self._only_split("train", _saved_files(root))
        if self.dataset and (self.config or not root.is_dir() or _has_configurations(root)):
            return None
        paths = data_files(root, self.name, reading)
        if not paths:
            raise ValueError(f"{self.name} is empty: it holds no data files. Check the path.")
        return _Listing(paths, True) if self.file else self._split_of(_without_extras(paths, reading))

    def _split_of(self, paths: list[Path]) -> _Listing:
        """Names divide a folder into splits only where they say nothing else: `dev_patel.txt` is a person's."""
        names = [path.relative_to(self._root).as_posix().lower() for path in paths]
        words = [_SPLIT_WORD.search(name) for name in names]
        remainders = {_SHARD_NUMBER.sub("", _SPLIT_WORD.sub("", name)) for name in names}
        is_all_training = all(word and _SPLITS[word[0]] == "train" for word in words) and len(remainders) > 1
        if not any(words) or is_all_training:
            return self._only_split("train", paths)._replace(text_files_are_documents=True)
        folders = [next((part for part in name.split("/")[:-1] if part in _SPLITS), None) for name in names]
        if all(folders):
            splits = [_SPLITS[str(folder)] for folder in folders]
        elif all(words) and len(remainders) == 1:
            splits = [_SPLITS[word[0]] for word in words if word]
        else:
            raise ValueError(
                f"Some file names in {self.dataset} hold a word such as train, dev or test, but the folder is not laid "
                "out in splits. To read all of it, give it as --train_file. To read a part, give a pattern there."
            )
        if self.split not in splits:
            raise self._no_split()
        return _Listing([path for path, split in zip(paths, splits, strict=True) if split == self.split])

    def _only_split(self, split: str, paths: list[Path]) -> _Listing:
        if self.split != split:
            raise self._no_split()
        return _Listing(paths)

    def _no_split(self) -> MissingSplitError:
        option = "train_file" if self.split == "train" else "validation_file"
        return MissingSplitError(
            f"{self.file or self.dataset} has no {self.split} split. Name the files to read with --{option}."
        )

    def _dataset_rows(self, reading: Reading) -> Iterator[Row]:
        import datasets

        reading.note("format", "dataset")
        is_local = self._root.is_dir()
        # Left to itself, the CSV loader would read NA and null as missing.
        settings = {"keep_default_na": False} if is_local and any(self._root.rglob("*.csv")) else {}
        with self._through_datasets(reading):
            name = str(self._root) if is_local else self.dataset
            splits = datasets.load_dataset(name, self.config, streaming=reading.options.streaming, **settings)
        if self.split not in splits:
            raise self._no_split()
        with self._through_datasets(reading):
            rows = splits[self.split]
            stated = getattr((rows.info.splits or {}).get(self.split), "num_examples", 0)
            reading.progress.total = len(rows) if isinstance(rows, Sized) else stated or 0
            for number, values in enumerate(rows, 1):
                reading.progress.done = number
                yield Row(f"{self.name}, row {number},", as_written(values))

    @contextlib.contextmanager
    def _through_datasets(self, reading: Reading) -> Iterator[None]:
        """Its errors and its log quote the values that it cannot read."""
        log = logging.getLogger("datasets")
        level = log.level
        log.setLevel(logging.CRITICAL)
        try:
            yield
        except ImportError:
            raise
        except Exception as error:  # datasets has many kinds, and its network library more
            cause = error.__cause__ or error
            raise ValueError(
                f"Cannot load the dataset '{self.dataset}': {type(cause).__name__}{reading.quoted(cause)}. "
                "Check its name and dataset_config_name."
                + ("" if reading.may_quote else " `hf-flashdp inspect --dataset_name` shows the whole cause.")
            ) from None
        finally:
            log.setLevel(level)


def _absolute(path: Path) -> str:
    return Path(os.path.abspath(path)).as_posix()


def _stamp(path: Path) -> tuple[object, ...]:
    stat = path.stat() if path.exists() else None
    return os.path.realpath(path), stat and (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


def _without_extras(paths: list[Path], reading: Reading) -> list[Path]:
    """Beside `train.jsonl`, a dataset's folder may hold files of other kinds, such as the script that made it."""
    endings = {File.at(path).ending for path in paths if _SPLITS.get(path.name.lower().partition(".")[0]) == "train"}
    kept = [path for path in paths if File.at(path).ending in endings] if endings else paths
    if extras := len(paths) - len(kept):
        reading.counts["files left out: of another kind than the train split's"] += extras
        reading.notices.add("files of another kind than the train split's are left out.")
    return kept


def _has_configurations(folder: Path) -> bool:
    card = folder / "README.md"
    return card.is_file() and bool(re.search(rb"^configs:", card.read_bytes(), re.M))


def _saved_files(folder: Path) -> list[Path]:
    """What `save_to_disk` wrote. Other Arrow files there are the caches of later steps, with the same rows."""
    entries = _listed(folder / "state.json", "_data_files")
    return [folder / Path(str(each.get("filename") if isinstance(each, dict) else each)).name for each in entries]


def _listed(path: Path, key: str) -> list[object]:
    try:
        return list(json.loads(path.read_bytes())[key])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is missing or damaged. Save the dataset again with save_to_disk.") from None
