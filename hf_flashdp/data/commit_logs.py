"""Tables whose folder keeps replaced and abandoned files under ordinary names, so that only a log tells them apart."""

import json
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from urllib.parse import unquote

MAX_BYTES = 2**28
_LOGS = {
    "Delta": r"_delta_log/[^/]+",
    "Spark streaming": r"_spark_metadata/\d+(\.compact)?",
    "Databricks": r"_(started|committed)_\w+",
    "Hudi": r"\.hoodie/hoodie\.properties|\.hoodie_partition_metadata[^/]*",
    "Iceberg": r"metadata/[^/]+\.metadata\.json",
}
# The same, as patterns to look for in a folder on disk.
GLOBS = (
    *("_delta_log/*", "_spark_metadata/*", "_started_*", "_committed_*"),
    *(".hoodie/hoodie.properties", ".hoodie_partition_metadata*", "metadata/*.metadata.json"),
)
_PATTERNS = {kind: re.compile(rf"(?:^|/)({pattern})$") for kind, pattern in _LOGS.items()}
_ANY = re.compile(rf"(^|/)({'|'.join(_LOGS.values())})$")
_TRANSACTION = re.compile(r"tid-(\d+)-")
_HIVE_VERSION = re.compile(r"(^|/)(base_\d{7,}|(delete_)?delta_\d{7,}_\d{7,})\w*/")  # its log is in the metastore
_Test = Callable[[str], bool]


def is_log(name: str) -> bool:
    return bool(_ANY.search(name))


def folders_above(name: str) -> Iterator[str]:
    """`a/b/c` lies in `a/b`, `a` and the folder with no name."""
    while name:
        yield (name := name.rpartition("/")[0])


class CommitLogs:
    """The commit logs among some files. A log that is not understood is an error, never a guess."""

    def __init__(self, names: Iterable[str], log_of: Callable[[str], bytes], label: str) -> None:
        self._log_of, self._label = log_of, label
        self._logs: dict[str, dict[str, list[str]]] = {}  # by the table's folder, and then by kind
        self._tests: dict[tuple[str, str], _Test] = {}
        for name in sorted(filter(is_log, names)):
            for kind, pattern in _PATTERNS.items():
                if match := pattern.search(name):
                    self._logs.setdefault(name[: match.start()], {}).setdefault(kind, []).append(name)

    def is_current(self, name: str) -> bool:
        """Whether every log above a file allows it."""
        if _HIVE_VERSION.search(name):
            raise self._not_followed("transactional Hive")
        return all(
            self._test(folder, kind)(name[len(folder) :].lstrip("/"))
            for folder in (folders_above(name) if self._logs else ())
            for kind in self._logs.get(folder, ())
        )

    def _test(self, folder: str, kind: str) -> _Test:
        if (folder, kind) not in self._tests:
            readers = {"Delta": self._delta, "Spark streaming": self._stream, "Databricks": self._databricks}
            if kind not in readers:
                raise self._not_followed(kind)
            try:
                self._tests[folder, kind] = readers[kind](self._logs[folder][kind])
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OSError):
                raise self._not_followed(kind) from None
        return self._tests[folder, kind]

    def _not_followed(self, kind: str) -> ValueError:
        return ValueError(
            f"{self._label} holds a table of {kind}, whose folder keeps old versions of rows, and its log cannot be "
            "followed here. Export the current rows to a new folder, as with `spark.table(...).write.parquet(...)`, "
            "and give that."
        )

    def _lines(self, name: str) -> list[bytes]:
        if len(content := self._log_of(name)) > MAX_BYTES:
            raise ValueError("too large")
        return [line for line in content.splitlines() if line.strip()]

    def _delta(self, logs: list[str]) -> _Test:
        """Replays every commit from the first. Rows that are deleted within a file are not followed."""
        commits = [name for name in logs if re.fullmatch(r"\d+\.json", posixpath.basename(name))]
        if not commits or [int(posixpath.basename(name)[:-5]) for name in commits] != list(range(len(commits))):
            raise ValueError("early commits have been cleaned up")
        current: dict[str, object] = {}  # each file's deletion vector
        for name in commits:
            actions = [json.loads(line) for line in self._lines(name)]
            for removed in filter(None, (action.get("remove") for action in actions)):
                current.pop(unquote(removed["path"]), None)
            for added in filter(None, (action.get("add") for action in actions)):
                current[unquote(added["path"])] = added.get("deletionVector")
        if not current or any(current.values()) or any(re.match(r"/|\w+:/", path) for path in current):
            raise ValueError("the current rows are not whole files of this folder")
        return current.__contains__

    def _stream(self, logs: list[str]) -> _Test:
        """After a line for its version, each batch lists its files by their full addresses."""
        entries = (json.loads(line) for name in logs for line in self._lines(name)[1:])
        current = {posixpath.basename(unquote(entry["path"])) for entry in entries}
        return lambda name: posixpath.basename(name) in current

    def _databricks(self, logs: list[str]) -> _Test:
        """A file's name holds its transaction, which is marked once as started and once as committed."""
        started, removed = set(), set()
        added: dict[str, set[str] | None] = {}  # None where a marker lists nothing
        for name in logs:
            state, _, transaction = posixpath.basename(name)[1:].partition("_")
            if state == "started":
                started.add(transaction)
            else:
                changes = json.loads(b"".join(self._lines(name)) or b"{}")
                added[transaction] = set(changes["added"]) if "added" in changes else None
                removed.update(changes.get("removed", ()))

        def is_current(name: str) -> bool:
            if name in removed:
                return False
            if "/" in name or not (match := _TRANSACTION.search(name)):
                return True
            if match[1] not in added:
                return match[1] not in started
            return (files := added[match[1]]) is None or name in files

        return is_current
