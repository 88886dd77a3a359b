"""`DPDPOTrainer`: TRL's direct preference optimisation, with DPTrainer's training."""

from typing import Any

from .stacking import Private
from .trl_base import AboveTRL, trl_class

DPOTrainer = trl_class("DPOTrainer")


class DPDPOTrainer(AboveTRL, DPOTrainer, Private):  # type: ignore[valid-type, misc]
    """Takes everything `trl.DPOTrainer` takes, and `privacy_args`. A record is one preference pair.

    TRL's own loss is called on one pair at a time. The total ε counts the reference model's history too.
    """

    _could_drop_own_loss = False

    def __init__(
        self, model: object, ref_model: object = None, args: object = None, *positional: Any, **kwargs: Any
    ) -> None:
        if kwargs.get("per_example_loss"):
            raise ValueError("DPDPOTrainer trains on TRL's loss. Leave per_example_loss out, and set loss_type.")
        train_dataset = kwargs.get("train_dataset", (*positional, None, None)[1])
        self._construct(args, train_dataset, (model, ref_model, args, *positional), kwargs)
