"""`DPSFTTrainer`: TRL's data preparation and evaluation, with DPTrainer's training."""

from typing import TYPE_CHECKING, Any

from ..arguments import PrivacyArguments
from .factory import private_trl_class


class DPSFTTrainer(private_trl_class("SFTTrainer")):  # type: ignore[misc]
    """TRL's `SFTTrainer`, made private. A record is one row of `train_dataset`. It needs the `trl` extra.

    `train()` returns Trainer's `TrainOutput`, whose loss is NaN unless `log_raw_train_metrics` is set.
    `privacy_report()` gives the guarantee, and `save_model()` writes it beside the weights.

    Args:
        model: the model to train, or its name.
        args: a `trl.SFTConfig`. Packing is turned off, so that a row stays one record.
        privacy_args: the budget and how to clip, as a `PrivacyArguments`.
        per_example_loss: `(outputs, labels) -> Tensor[batch]`, in place of the model's own loss.
        **kwargs: everything else that `trl.SFTTrainer` or `DPTrainer` takes.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = DPSFTTrainer(model, trl.SFTConfig("out"), train_dataset=chats, privacy_args=privacy)
        trainer.train()
        print(trainer.privacy_report())
    """

    if TYPE_CHECKING:  # for editors

        def __init__(self, model: Any, args: Any = None, *more: Any, privacy_args: PrivacyArguments, **kwargs: Any): ...
