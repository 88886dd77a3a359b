"""`DPSeq2SeqTrainer`: Seq2SeqTrainer's generation in evaluation, with DPTrainer's training."""

from typing import Any

from transformers import Seq2SeqTrainer

from .stacking import Private, hand_down


class DPSeq2SeqTrainer(Seq2SeqTrainer, Private):
    """Takes everything `Seq2SeqTrainer` takes, and `DPTrainer`'s keywords."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **hand_down(self, kwargs))

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any) -> Any:
        self._record_release()
        with self.autocast_smart_context_manager():  # accelerate would have wrapped the model's forward in it
            return super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
