"""Which loss a trainer has, whoever wrote it. `given` holds the trainer's attributes."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from ..batching.listed import why_unlisted
from ..batching.permission import foreign_code, is_foreign
from ..core.draws import Record, Records
from ..losses import inputs
from ..losses.objectives import Count, Objective, Unbatched
from ..losses.pairs import Pairs
from ..losses.per_example import PerExample
from ..losses.task_choice import task_of
from ..run.scope import private_scope
from .attributes import overriders

_PAIRWISE = ("DPOTrainer.compute_loss", "RewardTrainer.compute_loss")
_LOSS_METHODS = ("compute_loss", "_prepare_inputs")


class TrainerLoss:
    """The loss of a trainer of class `kind`. The `compute_loss` of `own`, like Trainer's, is the model's."""

    def __init__(self, kind: type, own: type, given: Mapping[str, Any]) -> None:
        self._kind = kind
        self._own = own
        self._given = given

    def replaced_by(self) -> str | None:
        """Name what replaces the model's own loss or `per_example_loss`, if anything does."""
        given = self._given
        for method in _LOSS_METHODS:
            for owner in overriders(self._kind, method, self._own, given):
                if not (owner.__name__ == "SFTTrainer" and owner.__module__.startswith("trl.")):
                    return f"{owner.__name__}.{method}"
                if given["args"].loss_type not in (None, "nll", "chunked_nll"):  # else it only adds metrics
                    return f"loss_type='{given['args'].loss_type}'"
        if given["per_example_loss"] is not None:
            return None
        return "compute_loss_func" if given["compute_loss_func"] else given["label_smoother"] and "label smoothing"

    def is_users_code(self) -> bool:
        holders = (self._given, *map(vars, self._kind.__mro__))
        methods = [holder.get(method) for holder in holders for method in (*_LOSS_METHODS, "_compute_loss")]
        return any(map(is_foreign, (*methods, self._given["compute_loss_func"], self._given["per_example_loss"])))

    def objective(
        self, record_loss: Callable[[nn.Module, Record, Count], Tensor], split: Records | None = None
    ) -> Objective:
        """Return the loss in the form that the private step takes.

        Give the records as `split` if the model is split over processes. One that drew fewer then runs a made-up
        record, which needs labels.
        """
        task = task_of(model := self._given["model"])
        per_example = self._given["per_example_loss"]
        if own := self.replaced_by():
            may_batch = task.inputs is not None and (self.is_users_code() or "." not in own)
            why = (f"it is trained with {own}", "per_example_loss= in its place may allow batches" * may_batch)
            unbatched = Unbatched(task, record_loss, why)
            return self._as_pairs(unbatched) if own in _PAIRWISE and not self.is_users_code() else unbatched
        if per_example is None:
            return task
        with private_scope():
            made_up = inputs.shaped_like(model, split.first()) if split else inputs.guessed(model)
        return PerExample(task, made_up, per_example, self._given["label_names"])

    def _as_pairs(self, unbatched: Unbatched) -> Objective:
        """Let preference pairs share the model's pass, where that is possible.

        It is not with raw metrics, TRL's weighting or an auxiliary loss: they read figures from TRL's own pass.
        """
        given = self._given
        if given["privacy_args"].log_raw_train_metrics or given.get("use_weighting") or given.get("aux_loss_enabled"):
            return unbatched
        reference: Any = given.get("ref_model")
        is_listed = reference and not (foreign_code(reference) or why_unlisted(reference, given["_autocast"], False))
        return Pairs(unbatched, given["model"], [reference] if is_listed else [])
