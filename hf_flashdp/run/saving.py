"""Models and checkpoints on their way to the one writer, each with its statement, its history and its card."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

from torch import Tensor, nn

from ..core.ledger import Ledger
from ..notices import say
from ..parallel import world
from ..report import card, plot
from ..spending import lineage, reader, storage, writer
from ..spending.files import hash_of, weight_files
from ..spending.lock import FolderInUseError
from ..spending.storage import Statement
from . import adapter_extras

Fill = Callable[[Path], object]  # writes files into an empty folder


def write_model(model: nn.Module, ledger: Ledger, write: Fill, whole: Mapping[str, Tensor] | None, draft: Path) -> None:
    """Let `write` save `model` with its history. `whole` has its weights, if it is split over processes."""
    fingerprint = lineage.fingerprint_of(model.named_parameters() if whole is None else whole.items())
    with lineage.saved_with(model, ledger, fingerprint):
        write(draft)
        adapted = next((module for module in model.modules() if hasattr(module, "peft_config")), None)
        if adapted is not None and any(draft.rglob("adapter_config.json")):  # it may lie within a wrapper
            adapter_extras.write(draft, adapted, whole)


def save(folder: Path, statement: Statement, fill: Fill, model: nn.Module, logs: plot.Logs = ()) -> None:
    """Save a model in `folder`: `fill` writes a draft, which is sealed with `statement` and then moved in.

    A folder that another run is using is refused. The model has cost privacy, so it is first saved beside it.
    """
    try:
        with writer.staged(folder) as draft:
            words = card.own_words(folder, statement.ledger.run_id)
            if words is not None and (folder / card.CARD_NAME).is_file():
                (draft / card.CARD_NAME).write_text(words, encoding="utf-8")
            fill(draft)
            base = _base_in(folder, model)
            _seal(draft, dataclasses.replace(statement, files={name: hash_of(folder / name) for name in base}), logs)
            writer.move_model(draft, base, [card.CARD_NAME] if words is None else [])
    except FolderInUseError as error:
        beside = Path(f"{folder.resolve()}-{statement.ledger.run_id}")
        save(beside, statement, fill, model, logs)
        raise ValueError(f"{error} This model has been saved in {beside}.") from None


def save_checkpoint(final: Path, statement: Statement, fill: Fill, is_writer: bool) -> None:
    """Save a checkpoint as `final`: `fill` writes a draft, which the one writer seals and moves into place.

    It is called on every process, as `fill` is. An error on one reaches all.
    """
    draft = final.parent / writer.STAGING / final.name

    def finish() -> None:
        _seal(draft, statement, ())
        writer.move_checkpoint(draft)

    with contextlib.ExitStack() as held:
        world.on_all(lambda: is_writer and held.enter_context(writer.staged(final.parent, final.name)))
        world.on_all(lambda: fill(draft))
        world.on_all(lambda: finish() if is_writer else None)


def restate(folder: Path, ledger: Ledger) -> None:
    """Bring the statement of a saved model, and its card, up to `ledger`. The weights keep their hashes."""
    if stored := reader.statement_in(folder):
        if is_own := stored.ledger.run_id == ledger.run_id:
            stored.ledger.take_over(ledger)
        card.write_statement(folder, statement := stored.covering(ledger))
        if statement.files:
            files = {**statement.files, card.CARD_NAME: hash_of(folder / card.CARD_NAME)}
            statement = dataclasses.replace(statement, files=files)
        if is_own or ledger:
            storage.write_statement(folder, statement)


def _base_in(folder: Path, model: nn.Module) -> Collection[str]:
    """The files of the model that an adapter was put on, if they lie in the folder that it is saved to."""
    sources = {Path(source).resolve() for source, _ in lineage.sources(model)}
    if not (hasattr(model, "peft_config") and folder.resolve() in sources and (folder / "config.json").is_file()):
        return ()
    return ["config.json", *(name for name in weight_files(folder) if not name.startswith("adapter_"))]


def _seal(draft: Path, statement: Statement, logs: plot.Logs) -> None:
    """Add the statement to `draft`, with the model card and, if there are `logs`, their plot."""

    def describe(statement: Statement) -> None:
        with _optional(draft / plot.PLOT_NAME):
            if logs:
                plot.write_plot(draft, logs, statement.figures)
        with _optional(None):
            card.write_statement(draft, statement)

    writer.seal(draft, statement, describe)


@contextlib.contextmanager
def _optional(plot_path: Path | None) -> Iterator[None]:
    """Turn a failure to write the plot, or else the card, into a notice. Nothing optional may cost the weights."""
    try:
        yield
    except Exception as error:
        if plot_path:
            plot_path.unlink(missing_ok=True)
        say(f"the model is saved without its {'plot' if plot_path else 'card'}: {type(error).__name__}: {error}")
