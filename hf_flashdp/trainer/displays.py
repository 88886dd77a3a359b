"""Makes two of transformers' own callbacks show a private run properly. Only the instances are changed."""

import os
from collections.abc import Iterable
from functools import partial
from typing import Any

from transformers import TrainerState, TrainingArguments

from ..notices import rounded_up


def adapt(callbacks: Iterable[Any], has_private_loss: bool) -> None:
    """Patch the notebook and TensorBoard callbacks. They are found by name, as their packages may be missing."""
    for callback in callbacks:
        if type(callback).__name__ == "NotebookProgressCallback":
            callback.on_evaluate = partial(_table_row_of_evaluation, callback, has_private_loss)
            callback.on_log = partial(_table_row_of_log, callback, has_private_loss)
        elif type(callback).__name__ == "TensorBoardCallback":
            callback.on_log = partial(_events_in_output_dir, callback)


def _columns(state: TrainerState, has_private_loss: bool) -> dict[str, object]:
    latest = {name: value for log in state.log_history for name, value in log.items()}
    spent = {"Epsilon": rounded_up(latest.get("total_epsilon", latest.get("epsilon", 0)))}
    return ({"Private Loss": latest.get("private_loss", "No log")} if has_private_loss else {}) | spent


def _table_row_of_evaluation(
    table: Any, has_private_loss: bool, args: TrainingArguments, state: TrainerState, control: object, **given: Any
) -> None:
    """Add an evaluation's row, with ε, to the notebook's table.

    The table drops the first word of a figure's name, which would leave nothing of `epsilon`, so ours get a prefix.
    """
    ours = {f"eval_{name.replace(' ', '_')}": value for name, value in _columns(state, has_private_loss).items()}
    others = {name: value for name, value in given["metrics"].items() if name not in ("epsilon", "total_epsilon")}
    type(table).on_evaluate(table, args, state, control, metrics=ours | others)


def _table_row_of_log(
    table: Any, has_private_loss: bool, args: TrainingArguments, state: TrainerState, _control: object, **given: Any
) -> None:
    """Add a log's row to the notebook's table. Without evaluations, it would get one only for a raw loss."""
    if args.eval_strategy == "no" and "learning_rate" in (logs := given["logs"]):
        row = {"Step": state.global_step, "Training Loss": logs.get("loss", "No log")}
        table.training_tracker.write_line(row | _columns(state, has_private_loss))


def _events_in_output_dir(board: Any, args: TrainingArguments, *others: object, **given: object) -> None:
    """Log to TensorBoard under `output_dir`.

    It chooses its folder as training begins, so an evaluation before that would write to ./runs.
    """
    if getattr(board, "logging_dir", "") is None:
        from transformers.integrations.integration_utils import default_logdir

        board.logging_dir = os.path.join(args.output_dir, default_logdir())
    type(board).on_log(board, args, *others, **given)
