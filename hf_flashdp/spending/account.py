"""Keeps a run's ledger complete: with what its weights and its folder have cost, and on disk before any release."""

import dataclasses
from pathlib import Path

from torch import nn

from ..arguments import PrivacyArguments
from ..core.ledger import Charge, Ledger, new_id
from ..notices import counted, say
from ..parallel import world
from . import checkpoints, lineage, reader, storage


class Account:
    """One run's ledger, over all its calls and resumptions."""

    def __init__(self) -> None:
        self.ledger = Ledger(run_id=world.from_first(new_id))
        self._inherited = Ledger()  # what came with the weights, or with a teacher
        self._read: set[object] = set()  # sources and folders
        self._recorded: tuple[Path, list[Charge]] | None = None

    def inherit(self, model: nn.Module) -> None:
        """Count whatever `model` has cost. Another run may have trained it since the last call."""
        # This run marks the model with all that it holds, earlier_runs too. That did not come with the weights.
        history = Ledger(charge for charge in lineage.carried_by(model) if self.ledger.by_id.get(charge.id) != charge)
        for source in sorted(lineage.sources(model) - self._read, key=str):
            self._read.add(source)  # once: the folder may come to hold other weights
            history.add(lineage.stored_at(*source, checks_weights=not lineage.is_marked(model)))
        self._inherited.add(history)
        self.ledger.add(history)

    def notice_changes(self, model: nn.Module) -> None:
        """Record, and say, if the weights have changed outside a private run.

        It is not refused: averaging, pruning or training on public data is sound, though it cannot be told from
        training on private data.
        """
        self.inherit(model)
        if not self.ledger.includes(changes := lineage.changes_in(model)):
            self.ledger.add(changes)
            say("the weights have been changed since the private run. ε does not cover any data that the change used.")

    def take_on(self, model: nn.Module, history: Ledger) -> None:
        """Add `history` to the ledger, and mark `model` with all of that. Call it before the weights depend on it."""
        self.inherit(model)
        self.ledger.add(history)
        lineage.Marker(model).mark(self.ledger)

    def pool(self) -> None:
        """Give every process the charges that any has found, since their gradients are summed."""
        for inherited, ledger in world.gather((self._inherited, self.ledger)):
            self._inherited.add(inherited)
            self.ledger.add(ledger)

    def count_earlier_runs(self, privacy: PrivacyArguments, afresh: bool = False) -> None:
        for name in privacy.earlier_runs or ():
            if afresh or name not in self._read:
                self.ledger.add(reader.spent_in(name))
                self._read.add(name)

    def count_runs_in(self, folder: Path) -> None:
        """Count every run on the folder's ledger, as a cap or a search requires."""
        for run in world.from_first(lambda: storage.read_runs(folder)).values():
            self.ledger.add(charge for charge in run if charge.kind != "change")

    def start(self, folder: Path | None, unit: str) -> None:
        """Check a run that resumes no checkpoint: refuse a change of unit, and point out the folder's earlier runs."""
        if (units := self.ledger.own("training").units) and units != [unit]:
            raise ValueError(
                f"Cannot train privately: this trainer's steps so far protect '{units[0]}', and the next would protect "
                f"'{unit}', so their ε cannot be combined. Restore privacy_args, or start again from a fresh model."
            )
        runs = world.from_first(lambda: storage.read_runs(folder)) if folder else {}
        if not all(self.ledger.includes(run.own("training")) for run in runs.values()):
            say(f"{folder} holds an earlier private run. If it used the same data, name it in earlier_runs.")

    def resume(self, checkpoint: Path, folder: Path, unit: str, layout: str, global_step: int) -> storage.Statement:
        """Take over the checkpoint's count, or its run's if more than that has been released."""
        statement = world.from_first(lambda: _resumable(checkpoint, unit, layout, global_step))
        saved = statement.ledger
        homes = (checkpoint.resolve().parent, folder)
        later = world.from_first(lambda: [r for f in homes for r in checkpoints.spent_since(saved, checkpoint, f)])
        if not later:
            say(
                f"{checkpoint} is not in its run's folder, so it resumes from its own count of "
                f"{counted(saved.steps_taken, 'step')}. Any later steps that the run released are not included."
            )
        if self.ledger.run_id != saved.run_id:
            self.begin_run(saved.run_id)
        for ledger in (saved, *later):
            self.ledger.take_over(ledger)
        if statement.figures.starting_model_epsilon is not None:
            self._inherited.add(saved)
        if repeated := self.ledger.steps_taken - saved.steps_taken:
            say(f"ε still counts {counted(repeated, 'step')} after this checkpoint: results were logged or saved.")
        return statement

    def begin_run(self, run_id: str) -> None:
        """Begin a new run. The steps so far stay in the total, as those of an earlier run."""
        self.ledger.run_id = run_id
        self.ledger.own_ids = set()

    def record(self, folder: Path | None, is_raw: bool = False) -> None:
        """Write the ledger to `folder`, before anything is released. `is_raw` marks that this may be a raw metric."""
        for charge in list(self.ledger):
            if is_raw and charge.id in self.ledger.own_ids:
                self.ledger.add([dataclasses.replace(charge, log_raw_train_metrics=True)])
        if folder and self.ledger.own_ids and self._recorded != (now := (folder, list(self.ledger))):
            storage.write_run(folder, self.ledger)
            self._recorded = now

    def starting_epsilon(self, delta: float) -> float | None:
        """Return the ε that the starting model and any teacher had cost, or None if that is nothing or unknown."""
        earlier = Ledger(charge for charge in self._inherited if charge.id not in self.ledger.own_ids)
        if all(charge.is_label_count for charge in earlier):
            return None
        parts = [earlier.of("training").total(delta).epsilon, *(charge.epsilon for charge in earlier.of("untraced"))]
        return None if None in parts else sum(filter(None, parts)) or None


def _resumable(checkpoint: Path, unit: str, layout: str, global_step: int) -> storage.Statement:
    way_out = "Restore the checkpoint's own file, or resume from another checkpoint."
    statement = storage.read_statement(checkpoint, way_out)
    if statement.ledger.steps_taken < global_step:
        raise ValueError(
            f"{checkpoint / storage.REPORT_NAME} counts {statement.ledger.steps_taken} steps, but the checkpoint is at "
            f"step {global_step}. {way_out}"
        )
    if statement.figures.unit != unit:
        raise ValueError(
            f"Cannot resume: the checkpoint protects '{statement.figures.unit}', and this run '{unit}', so their ε "
            "cannot be combined. Restore the earlier settings, or start a new run from the checkpoint's model."
        )
    if statement.layout != layout:
        raise ValueError(
            f"Cannot resume: the checkpoint's optimizer state is laid out for {statement.layout}, and this run "
            f"uses {layout}. Launch it as before."
        )
    if odd := ", ".join(reader.other_weights(checkpoint, statement)):
        raise ValueError(
            f"Cannot resume: the weights in {checkpoint} are damaged, or are not those that its "
            f"{storage.REPORT_NAME} describes: {odd}. Restore them, or resume from another checkpoint."
        )
    if changed := reader.changed_files(checkpoint, statement):
        say(f"{', '.join(changed)} in {checkpoint} changed or disappeared after the checkpoint was saved.")
    return statement
