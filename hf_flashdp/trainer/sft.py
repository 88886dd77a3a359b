"""`DPSFTTrainer`: TRL's data preparation and evaluation, with DPTrainer's training."""

from typing import Any

from ..arguments import PrivacyArguments
from . import refusals
from .dp_trainer import DPTrainer

try:
    from trl import SFTTrainer
except ImportError:

    class SFTTrainer:  # type: ignore[no-redef]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            raise ImportError("DPSFTTrainer needs TRL. Install it with `pip install trl`.")


class _Private(DPTrainer):
    """Sits below SFTTrainer, which passes on only the arguments that it knows."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["privacy_args"] = self.privacy_args
        super().__init__(*args, **kwargs)


class DPSFTTrainer(SFTTrainer, _Private):
    """Takes everything `trl.SFTTrainer` takes, and `privacy_args`. A record is one row of `train_dataset`."""

    # TRL's compute_loss serves evaluation only. It is also where TRL counts tokens, so no count of training's exists.
    _trusted_overrides = (SFTTrainer,)

    def __init__(
        self,
        model: Any,
        args: Any = None,
        *positional: Any,
        privacy_args: PrivacyArguments | None = None,
        **kwargs: Any,
    ) -> None:
        for name, problem in (
            ("packing", "puts several records in one row, so that one record shifts the others"),
            ("padding_free", "flattens a batch into one row"),
            ("activation_offloading", "moves the tensors that clipping needs"),
        ):
            if getattr(args, name, False):
                raise ValueError(f"Cannot train privately: {name} {problem}. Set {name}=False.")
        if getattr(args, "loss_type", None) not in (None, "nll", "chunked_nll"):
            raise ValueError(f"DPSFTTrainer trains on the plain loss, not '{args.loss_type}'. Set loss_type='nll'.")
        refusals.refuse(refusals.dataset_problems(given := kwargs.get("train_dataset", (*positional, None, None)[1])))
        evaluated = kwargs.get("eval_dataset", (*positional, None, None, None)[2])
        if privacy_args is not None:  # TRL copies the datasets, after which they cannot be seen to be the same
            refusals.refuse(refusals.evaluation_problems(evaluated, given, privacy_args))
        self.privacy_args = privacy_args  # type: ignore[assignment]  # DPTrainer refuses None
        super().__init__(model, args, *positional, **kwargs)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        super().create_model_card(*args, **kwargs)
        self._complete_model_card(kwargs)

    def _send_telemetry(self) -> None:
        """A run on private data tells nobody about itself."""
