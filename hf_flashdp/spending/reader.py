"""The one reader: what a folder's weights have cost, and whether they are those that its statement was written for.

It imports neither torch nor transformers.
"""

import math
from collections.abc import Iterable
from pathlib import Path

from ..core.ledger import Charge, Ledger
from . import fingerprints, storage
from .figures import Figures
from .files import files_in, hash_of, is_weights, short_hash, weight_files
from .storage import LEDGER_NAME, REPORT_NAME, SCHEMA_NAME, Statement
from .writer import recover

KEY = "hf_flashdp_history"  # in a model's configuration: its charges, and then perhaps its weights' fingerprint


def statement_in(folder: Path, way_out: str = "Restore the file.") -> Statement | None:
    recover(folder)
    return storage.read_statement(folder, way_out) if (folder / REPORT_NAME).is_file() else None


def other_weights(folder: Path, statement: Statement) -> list[str]:
    """Return the folder's files of weights that do not match the statement. Early formats have no hashes to check."""
    if (hashes := statement.weights) is None:
        return []
    present = weight_files(folder) | {name for name in hashes if (folder / name).is_file()}
    return sorted(name for name in present if hash_of(folder / name) != hashes.get(name))


def parsed(data: object) -> tuple[Ledger, fingerprints.Fingerprint]:
    """The charges and the fingerprint that a configuration holds under `KEY`. What cannot be read leaves no total."""
    try:
        items = list(data)  # type: ignore[call-overload]
        fingerprint = dict(items.pop()["fingerprint"]) if items and "fingerprint" in items[-1] else {}
        return Ledger.from_json(items), fingerprint
    except (TypeError, ValueError):
        return _untraced(data), {}


def _configured(folder: Path) -> list[tuple[Ledger, fingerprints.Fingerprint]]:
    adapter = storage.load(folder / "adapter_config.json").get("auto_mapping") or {}
    return [parsed(slot[KEY]) for slot in (storage.load(folder / "config.json"), adapter) if KEY in slot]


def changes_in_files(folder: Path) -> list[Charge]:
    """Return a charge if the weights in a folder without a statement have changed since their private run.

    Such a folder comes from `save_pretrained`. A new head or adapter counts, as it may have been trained too.
    """
    found = _configured(folder)
    base = storage.load(folder / "adapter_config.json").get("base_model_name_or_path")
    if not found and isinstance(base, str) and base and history_in(Path(base), checks_weights=False):
        return [Charge(short_hash(folder.resolve()) + "+", "change")]
    now = fingerprints.of_files(folder) if found else {}
    return [charge for _, recorded in found for charge in fingerprints.changes(recorded, now, may_have_more=False)]


def history_in(folder: Path, checks_weights: bool = True) -> Ledger:
    """All that the folder's statement and configurations count. There is no total if its weights do not match."""
    try:
        statement = statement_in(folder)
    except ValueError:
        return _untraced(folder.resolve())
    history = Ledger(charge for charges, _ in _configured(folder) for charge in charges)
    if statement and checks_weights and other_weights(folder, statement):
        history.add(_untraced(folder.resolve()))
    return history | (statement.ledger if statement else ())


def spent_in(name: str) -> Ledger:
    """All that the runs in a folder have spent, whether or not they saved weights."""
    folder = Path(name).expanduser().resolve()
    statement = statement_in(folder)
    runs = storage.read_runs(folder).values()
    history = history_in(folder, checks_weights=False) | (charge for run in runs for charge in run)
    if not (history or statement or runs):
        raise ValueError(
            f"earlier_runs names {name}, which has neither {REPORT_NAME} nor {LEDGER_NAME}, so its ε is unknown. "
            "Name that run's output_dir, or the folder of its saved model."
        )
    if statement:  # a checkpoint's run went on
        history.add(storage.read_runs(folder.parent).get(statement.ledger.run_id, ()))
    # What became of those weights afterwards says nothing of the ones that are counting them.
    return Ledger(charge for charge in history if charge.kind != "change")


def covering(folder: Path, history: Iterable[Charge]) -> Statement | None:
    """The folder's statement, with `history` counted too. Without one, what can be stated from `history`, if any."""
    history = Ledger(history)
    if statement := statement_in(folder):
        return statement.covering(history)
    if not history.of_training_data:
        return None
    delta = min((charge.delta for charge in history.of("training") if charge.delta), default=Figures.delta)
    return Statement(Figures(delta=delta), Ledger(), date=None, versions={}).covering(history)


def checked(folder: Path) -> Statement:
    """The folder's statement, once its weights, its configuration and its own figures are found to agree with it.

    The total of an adapter also covers its base as it is now, where that is a folder.
    """
    stated = statement_in(folder)
    path = folder / REPORT_NAME
    listed = stated.weights if stated else None
    if stated and stated.is_of_columns_alone:
        if changed_files(folder, stated):
            raise ValueError(f"{folder / SCHEMA_NAME} is not the one that {path} was written for. Restore the file.")
    elif not (weight_files(folder) or listed):
        raise ValueError(f"{folder} holds no weights. Name the folder of a saved model, or of a checkpoint.")
    history = history_in(folder, False)
    way_out = "Its ε says nothing of them. Restore the folder as it was saved."
    if stated:
        missing = [name for name in listed or () if not (folder / name).is_file()]
        if odd := ", ".join(missing + other_weights(folder, stated)):
            raise ValueError(f"The weights in {folder} are not those that {path} was written for: {odd}. {way_out}")
        if not stated.ledger.includes(history):
            raise ValueError(f"The weights in {folder} carry a history that {path} does not count. {way_out}")
        total = stated.figures.total_epsilon
        computed = stated.covering(()).figures
        # Another version of the accountant may differ within the error that is granted to it. Its figure is shown.
        is_close = total is None or math.isclose(total, computed.total_epsilon or 0, rel_tol=0.02)
        if not is_close or stated.figures.total_delta not in (None, computed.total_delta):
            raise ValueError(f"The total in {path} is not what its history adds up to. Restore the file.")
    else:
        history.add(changes_in_files(folder))
    for config in folder.glob("**/adapter_config.json"):
        is_own = config.parent == folder or config.relative_to(folder).as_posix() in ((stated and stated.files) or ())
        if is_own and isinstance(base := storage.load(config).get("base_model_name_or_path"), str) and base:
            history.add(history_in(Path(base)))
    if statement := covering(folder, history):
        return statement
    raise ValueError(
        f"{folder} has no {REPORT_NAME}, and its weights carry no history of private training, so no ε is known. "
        "Name the folder that a private run saved."
    )


def changed_files(folder: Path, statement: Statement) -> list[str]:
    """Those of the statement's files, other than weights, that have been edited or removed."""
    listed = ((folder / name, name, digest) for name, digest in (statement.files or {}).items() if not is_weights(name))
    return [name for path, name, digest in listed if not path.is_file() or hash_of(path) != digest]


def uncovered(folder: Path, statement: Statement) -> list[str]:
    """The weights, checkpoints and logs in the folder of which the statement says nothing, by their topmost name."""
    found = set()
    for name in set(files_in(folder)).difference(statement.files or weight_files(folder)):
        run_id = storage.load((folder / name).with_name(REPORT_NAME)).get("run_id") if "/" in name else None
        is_log = "tfevents" in name or name.endswith(("trainer_state.json", "_results.json", ".log"))
        is_result = is_weights(name) or ".safetensors" in name or is_log or name.startswith("_previous")
        if is_result and run_id != statement.ledger.run_id:
            found.add(name.partition("/")[0])
    return sorted(found)


def _untraced(what: object) -> Ledger:
    return Ledger([Charge(short_hash(what), "untraced")])
