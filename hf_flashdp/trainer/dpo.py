"""`DPDPOTrainer`: TRL's direct preference optimisation, with DPTrainer's training."""

from typing import TYPE_CHECKING, Any

from ..arguments import PrivacyArguments
from .factory import private_trl_class


class DPDPOTrainer(private_trl_class("DPOTrainer")):  # type: ignore[misc]
    """TRL's `DPOTrainer`, made private. A record is one preference pair. It needs the `trl` extra.

    TRL's own loss is called on one pair at a time, so `per_example_loss` is refused. The total ε counts the reference
    model's history too.

    `train()` returns Trainer's `TrainOutput`, whose loss is NaN unless `log_raw_train_metrics` is set.
    `privacy_report()` gives the guarantee, and `save_model()` writes it beside the weights.

    Args:
        model: the model to train, or its name.
        args: a `trl.DPOConfig`, whose `loss_type` chooses the loss.
        privacy_args: the budget and how to clip, as a `PrivacyArguments`.
        **kwargs: everything else that `trl.DPOTrainer` takes, such as `ref_model` and `train_dataset`.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = DPDPOTrainer(model, args=trl.DPOConfig("out"), train_dataset=pairs, privacy_args=privacy)
        trainer.train()
        print(trainer.privacy_report())
    """

    if TYPE_CHECKING:  # for editors

        def __init__(self, model: Any, *more: Any, privacy_args: PrivacyArguments, **kwargs: Any): ...
