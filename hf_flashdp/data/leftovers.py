"""Which files of a folder or an archive are data.

Jobs, editors and people leave second copies of rows beside the first. A row that is read twice is two records, and
its owner gets a weaker guarantee than the one stated. So a known leftover is left out, and a doubtful one is refused.
"""

import re
from collections.abc import Callable, Mapping

from . import commit_logs
from .rows import Reading

PACKED_ENDINGS = re.compile(r"(\.(gz|gzip|bz2|xz|lzma|zst|zstd|lz4))+$")
_HOLDS_NO_ROWS = re.compile(
    r"(^|/)(\.(?!\.?/)|~\$|(__macosx|__pycache__|@eadir|_delta_log|_spark_metadata)/)"
    r"|(^|/)((readme|licen[cs]e)(\.md|\.txt)?|thumbs\.db|desktop\.ini|dataset_infos?\.json|state\.json"
    r"|_success|_(common_)?metadata)$"
    r"|(\.crc|_\$folder\$)$"
)
_LEFTOVER = re.compile(
    # Where Spark, Hadoop, Hive, Impala and Delta stage a task's output, and where systems keep what was deleted.
    r"(^|/)(_(temporary|temp|tmp|task_tmp|scratch|staging|impala_insert_staging|change_data|_magic)(?![a-z])[^/=]*"
    r"|\$recycle\.bin|#recycle|#snapshot|lost\+found|__history|__recovery)/"
    # Half-written files, editors' backups, Jupyter's checkpoints and the caches of `datasets`.
    r"|(^|/)(_tmp\.[^/]*|#[^/]*#|cache-[0-9a-f]{8,}\w*\.arrow)$"
    r"|(~|\.(bak|orig|sw[op]|tmp|xlk|_copying_|inprogress))$"
)
# In a job's output, every name that begins with an underscore is the job's own, unless it is a partition's.
_UNDERSCORED = re.compile(r"(^|/)_[^/=]*(/|$)")
_OF_A_JOB = re.compile(r"(^|/)(_success$|part-([mr]-)?\d|\d{6}_\d)|=[^/]*/|\.(parquet|parq|pq)$")
_COPY = re.compile(
    r"(?<![^/])(copy|backup) of "
    r"|( - |[ ._-])(copy( \d+| \(\d+\))?|backup|bak|old|orig|checkpoint|autosave|sync-conflict-[\w-]+)(?=[./]|$)"
    r"| \((copy|another copy|autosaved|autorecovered|[^()/]*conflicted copy[^()/]*)\)"
)
_NUMBERED_COPY = re.compile(r" ?\(\d+\)(?=[./]|$)")
_ARCHIVE = re.compile(r"\.(zip|tar|tgz)$")


def data_among(
    sizes: Mapping[str, int], log_of: Callable[[str], bytes], label: str, reading: Reading, named: str = ""
) -> list[str]:
    """The files to read, of those whose paths and sizes are given.

    `log_of` gives the content of a commit log. `named` is the start of the paths that the user wrote out: a folder
    that is asked for by name is read whatever it is called.
    """
    logs = commit_logs.CommitLogs(sizes, log_of, label)
    names = _committed(_without_leftovers(list(sizes), named, reading), logs, reading)
    _refuse_copies({name: sizes[name] for name in names}, label, reading)
    return names


def _without_leftovers(names: list[str], named: str, reading: Reading) -> list[str]:
    is_of_a_job = any(_OF_A_JOB.search(name.removeprefix(named).lower()) for name in names)
    kept = []
    for name in names:
        if _HOLDS_NO_ROWS.search(lower := name.removeprefix(named).lower()) or commit_logs.is_log(name):
            reading.counts["files left out: hidden, a README, a licence or a tool's own"] += 1
        elif _LEFTOVER.search(lower) or (is_of_a_job and _UNDERSCORED.search(lower)):
            reading.counts["files left out: left behind by a job or an editor"] += 1
            reading.notices.add("what a job or an editor left behind, such as _temporary/ or a backup, is left out.")
        else:
            kept.append(name)
    return kept


def _committed(names: list[str], logs: commit_logs.CommitLogs, reading: Reading) -> list[str]:
    kept = [name for name in names if logs.is_current(name)]
    if len(kept) < len(names):
        reading.counts["files left out: never committed, or since replaced"] += len(names) - len(kept)
        reading.notices.add("files that its commit log does not list as current are left out.")
    return kept


def _refuse_copies(sizes: Mapping[str, int], label: str, reading: Reading) -> None:
    """Only the user knows which of a file and its copy is the one to read."""
    files = {name.lower(): size for name, size in sizes.items()}
    folders = {folder for name in files for folder in commit_logs.folders_above(name)}
    for name, size in sizes.items():
        lower = name.lower()
        unpacked = PACKED_ENDINGS.sub("", lower)
        contents = _ARCHIVE.sub("", unpacked)
        has_twin = any(other != lower and other in files for other in (_COPY.sub("", lower), unpacked, contents))
        is_unpacked_too = contents != unpacked and contents in folders
        first = _NUMBERED_COPY.sub("", lower)  # people number different files in this way too, so the size must agree
        if has_twin or is_unpacked_too or (first != lower and files.get(first) == size):
            raise ValueError(
                f"{label} holds a file{reading.quoted(name)} that is named as a copy of another, or as its packed "
                "form, so its rows would be read twice. Remove one of the two, or rename it if it holds other rows."
                + ("" if reading.may_quote else " `hf-flashdp inspect` names it.")
            )
