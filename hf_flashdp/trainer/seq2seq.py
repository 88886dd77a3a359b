"""`DPSeq2SeqTrainer`: Seq2SeqTrainer's generation in evaluation, with DPTrainer's training."""

from typing import TYPE_CHECKING, Any

from transformers import Seq2SeqTrainer

from ..arguments import PrivacyArguments
from .factory import make_private


class DPSeq2SeqTrainer(make_private(Seq2SeqTrainer)):  # type: ignore[misc]
    """`Seq2SeqTrainer`, made private. A record is one row of `train_dataset`: an input with its target.

    `train()` returns Trainer's `TrainOutput`, whose loss is NaN unless `log_raw_train_metrics` is set.
    `privacy_report()` gives the guarantee, and `save_model()` writes it beside the weights.

    Args:
        model: the encoder-decoder to train.
        args: a `Seq2SeqTrainingArguments`. On public evaluation data, `predict_with_generate` works as usual.
        privacy_args: the budget and how to clip, as a `PrivacyArguments`.
        per_example_loss: `(outputs, labels) -> Tensor[batch]`, in place of the model's own loss.
        **kwargs: everything else that `Seq2SeqTrainer` takes.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = DPSeq2SeqTrainer(model, Seq2SeqTrainingArguments("out"), train_dataset=rows, privacy_args=privacy)
        trainer.train()
        print(trainer.privacy_report())
    """

    if TYPE_CHECKING:  # for editors

        def __init__(self, model: Any = None, *more: Any, privacy_args: PrivacyArguments, **kwargs: Any): ...
