"""A finished model in `output_dir` cost privacy, so a new run moves it aside and does not write over it."""

import itertools
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..notices import say
from ..parallel import world
from ..report import card
from ..spending import writer
from ..spending.files import weight_files, write_atomically
from ..spending.storage import LEDGER_NAME, REPORT_NAME, read_statement
from . import adapters

if TYPE_CHECKING:
    from ..trainer import DPTrainer

# Only what a run writes is moved: the folder may also hold the user's data. The weights go first and the statement
# last, so that weights never stay behind without it.
_FILES = (
    *("model*.safetensors*", "pytorch_model*.bin*", "adapter_model.*", "adapter_extras.*"),
    "checkpoint-[0-9]*",
    *("config.json", "generation_config.json", "adapter_config.json", "training_args.bin", "trainer_state.json"),
    *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "chat_template.jinja", "additional_chat_templates"),
    *("train_results.json", "eval_results.json", "all_results.json", "synthesis.json", "privacy.png", REPORT_NAME),
)


class EarlierModel(TrainerCallback):
    """It acts as training begins: by then the starting model has been read, and bad input has been refused."""

    def __init__(self, trainer: "DPTrainer", overwrite: bool, checkpoint: str | None = None) -> None:
        self._trainer, self._overwrite = trainer, overwrite
        self._folder = Path(trainer.args.output_dir).resolve()
        self._aside: Path | None = None
        self._files = world.from_first(lambda: _files_of_a_model(self._folder, checkpoint))
        base = adapters.local_base(trainer.model)
        self._base = base if self._files and base and (base == self._folder or base in self._files) else None
        if self._base and overwrite:
            raise ValueError(
                f"overwrite_output_dir would delete {base}, the model that this adapter needs. "
                "Unset it, or choose another output_dir."
            )

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        if not self._files:
            return
        self._aside = aside = world.from_first(self._move)
        if self._base:
            moved = aside / self._base.relative_to(self._folder)
            adapters.tie_to_base(self._trainer.model, self._trainer.processing_class, moved)
        if self._overwrite:
            say(f"the finished model in {args.output_dir} will be replaced. Until this run ends, it is in {aside}.")
        else:
            say(f"the finished model in {args.output_dir} is now in {aside}. --overwrite_output_dir would replace it.")

    def discard_if_replaced(self) -> None:
        """To be called once the new model is saved."""
        if self._overwrite and self._aside and world.rank() == 0:
            shutil.rmtree(self._aside)

    def _move(self) -> Path:
        """Beside the folder and not into it: whoever is given the new model must not get the old one too."""
        names = (self._folder.with_name(f"{self._folder.name}-previous-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            aside.mkdir(mode=self._folder.stat().st_mode & 0o7777)
        except OSError as error:
            raise ValueError(
                f"{self._folder} holds a finished model, which cannot be moved to {aside}: {error.strerror}. "
                "Choose another output_dir."
            ) from None
        # The ledger also stays, since what was spent stays spent. So does the card, which may hold the user's words.
        for name in (LEDGER_NAME, REPORT_NAME, card.CARD_NAME):
            if (self._folder / name).is_file():
                shutil.copy2(self._folder / name, aside)
        for path in self._files:
            shutil.move(path, aside / path.name)
        if (path := self._folder / card.CARD_NAME).is_file() and (words := card.own_words(self._folder, "")):
            write_atomically(path, words)
        else:
            path.unlink(missing_ok=True)
        return aside


def _files_of_a_model(folder: Path, checkpoint: str | None) -> list[Path]:
    """None of them if the model is that of the run which `checkpoint` resumes."""
    writer.recover(folder)
    if not weight_files(folder):
        return []
    files = [path for pattern in _FILES for path in sorted(folder.glob(pattern))]
    if checkpoint is None:
        return files
    run_ids = {
        read_statement(path).ledger.run_id for path in (folder, Path(checkpoint)) if (path / REPORT_NAME).is_file()
    }
    is_same_run = len(run_ids) == 1 and (folder / REPORT_NAME).is_file()
    return [] if is_same_run else [path for path in files if path != Path(checkpoint).resolve()]
