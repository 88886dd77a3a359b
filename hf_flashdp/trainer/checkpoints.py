"""The parts of Trainer's checkpoints that a private run reads, writes or copies."""

import shutil
from pathlib import Path

import torch
from transformers import PreTrainedModel, TrainerState
from transformers.trainer import TRAINER_STATE_NAME

from ..core.ledger import Ledger
from ..spending import reader
from ..spending.files import files_in, is_weights


def step_of(checkpoint: Path) -> int:
    if not checkpoint.is_dir():
        raise ValueError(f"Cannot resume: {checkpoint} is not a folder. Give a checkpoint-N folder of the run.")
    try:
        return TrainerState.load_from_json(checkpoint / TRAINER_STATE_NAME).global_step
    except (OSError, TypeError, ValueError):
        raise ValueError(
            f"Cannot resume: {checkpoint} has no readable {TRAINER_STATE_NAME}, so it is not a whole checkpoint. "
            "Resume from another checkpoint-N folder."
        ) from None


def is_own(checkpoint: Path, ledger: Ledger) -> bool:
    """Whether this run saved the checkpoint.

    A reused output_dir may hold another run's, for a step that this run evaluated and did not save.
    """
    return not ledger.own_ids.isdisjoint(reader.history_in(checkpoint, checks_weights=False).by_id)


def untied_weights(model: torch.nn.Module) -> dict[str, torch.Tensor] | None:
    """A copy of a plain module's weights, or None for a model that saves itself.

    Trainer cannot save a plain module whose weights are tied, and would find that out only once ε is spent.
    """
    if isinstance(model, PreTrainedModel) or hasattr(model, "peft_config"):
        return None
    weights = model.state_dict().items()
    return {name: weight.to("cpu", copy=True, memory_format=torch.contiguous_format) for name, weight in weights}


def copy_model(checkpoint: Path, folder: Path) -> None:
    """Copy a checkpoint's weights and configuration to `folder`, without the optimizer's and Trainer's state."""
    for name in files_in(checkpoint):
        if is_weights(name) or name.endswith(("config.json", "synthesis.json")):
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copy(checkpoint / name, folder / name)
