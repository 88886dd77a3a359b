"""A Trainer whose loss, whoever wrote it, is computed for one record at a time."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..clipping.records import Record
from ..losses import inputs
from ..losses.objectives import Objective, Unbatched
from ..losses.per_example import PerExample, PerExampleLoss
from ..losses.tasks import task_of
from .accounted import AccountedTrainer
from .attributes import temporarily


class OwnLossTrainer(AccountedTrainer):
    per_example_loss: PerExampleLoss | None
    _same_loss_as: tuple[type, ...] = ()  # classes whose `compute_loss` is the model's own, with metrics added
    _could_drop_own_loss = True

    def compute_loss(self, model: nn.Module, inputs: Record, return_outputs: bool = False, **kwargs: Any) -> Any:
        """Trainer's, or the mean of `per_example_loss`. In training, only a subclass's override calls it."""
        if self.per_example_loss is None:
            return super().compute_loss(model, inputs, return_outputs=return_outputs, **kwargs)
        losses, outputs = PerExample(Objective(model), None, self.per_example_loss, self.label_names).apply(
            model, inputs
        )
        loss = losses.mean()
        outputs = outputs if isinstance(outputs, dict) else (loss, *(outputs if type(outputs) is tuple else [outputs]))
        return (loss, outputs) if return_outputs else loss

    def _own_loss(self) -> str | None:
        """What makes the loss other than the model's own or `per_example_loss`."""
        function = getattr(self.compute_loss, "__func__", None)
        if not any(function is cls.compute_loss for cls in (OwnLossTrainer, *self._same_loss_as)):  # type: ignore[attr-defined]
            return f"{type(self).__name__}.compute_loss"
        if self.per_example_loss is None and self.compute_loss_func is not None:
            return "compute_loss_func"
        return "label smoothing" if self.per_example_loss is None and self.label_smoother is not None else None

    def _has_users_code(self) -> bool:
        functions = (self.compute_loss, self.compute_loss_func, self.per_example_loss)
        homes = (str(getattr(function, "__module__", "")) for function in functions if function is not None)
        return not all(home.startswith(("hf_flashdp.", "trl.")) for home in homes)

    def _objective(self, example: Callable[[], Record] | None = None) -> Objective:
        task = task_of(self.model)
        if own := self._own_loss():
            may_batch = task.inputs is not None and self._could_drop_own_loss
            why = (f"it is trained with {own}", "per_example_loss= in its place may allow batches" * may_batch)
            return Unbatched(task, self._record_loss, why)
        if self.per_example_loss is None:
            return task
        given = inputs.guessed(self.model)
        if example and self._layout.splits_model:  # which has no floor, and whose filler needs labels
            given = inputs.shaped_like(self.model, example())
        return PerExample(task, given, self.per_example_loss, self.label_names)

    def _record_loss(self, model: nn.Module, record: Record, labels: int | None) -> Tensor:
        """As Trainer would call it if this record were the whole batch of the only process."""
        is_counted = labels is not None and (self.model_accepts_loss_kwargs or self.compute_loss_func is not None)
        count = torch.full((), labels or 0, device=self.args.device) if is_counted else None
        return self.compute_loss(model, self._prepare_inputs(record), num_items_in_batch=count)

    @contextlib.contextmanager
    def _seeing_private_data(self, is_raw: bool) -> Iterator[None]:
        """What the loss logs or tallies is dropped. It gathers nothing: processes draw unequal shares."""
        tallies = {} if is_raw else {key: copy.deepcopy(vars(self)[key]) for key in _TRL_TALLIES if key in vars(self)}
        with (
            temporarily(self, _is_muted=not is_raw, current_gradient_accumulation_steps=1, **tallies),
            temporarily(self.args, average_tokens_across_devices=False),
            temporarily(self.accelerator, gather=_ungathered, gather_for_metrics=_ungathered),
        ):
            yield


_TRL_TALLIES = ("_metrics", "_total_train_tokens")


def _ungathered(value: object, **_: object) -> object:
    return torch.atleast_1d(value.detach()) if isinstance(value, Tensor) else value
