"""`DPSFTTrainer`: TRL's data preparation and evaluation, with DPTrainer's training."""

from typing import Any

from .stacking import Private
from .trl_base import AboveTRL, trl_class

SFTTrainer = trl_class("SFTTrainer")


class DPSFTTrainer(AboveTRL, SFTTrainer, Private):  # type: ignore[valid-type, misc]
    """Takes everything `trl.SFTTrainer` takes, and `privacy_args`. A record is one row of `train_dataset`."""

    _same_loss_as = (SFTTrainer,)

    def __init__(self, model: object, args: object = None, *positional: Any, **kwargs: Any) -> None:
        train_dataset = kwargs.get("train_dataset", (*positional, None, None)[1])
        self._construct(args, train_dataset, (model, args, *positional), kwargs)

    def _own_loss(self) -> str | None:
        if self.args.loss_type not in (None, "nll", "chunked_nll"):
            return f"loss_type='{self.args.loss_type}'"
        return super()._own_loss()
