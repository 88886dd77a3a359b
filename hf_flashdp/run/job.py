"""All that a run is built from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ..clipping.batches import MicroBatch
from ..core.draws import Record, Records
from ..core.plan import Plan
from ..losses.objectives import Objective
from ..parallel.layout import Layout
from ..spending.account import Account
from .scope import private_scope


@dataclass(frozen=True)
class Job:
    """A plan, and what it is carried out on. Nothing but the plan bears on ε."""

    plan: Plan
    model: nn.Module
    records: Records
    objective: Objective
    layout: Layout
    account: Account
    micro_batch_size: int
    autocast: torch.dtype | None
    loading: Mapping[str, Any] = field(default_factory=dict)  # `DataLoader`'s options for worker processes
    shrinks_to_fit: bool = False  # whether running out of memory halves the micro-batches
    knows_optimizer: bool = False  # whether the optimizer is known to hold only the model's parameters
    count_tokens: Callable[[MicroBatch], None] | None = None  # for raw metrics

    def example(self) -> Record:
        """A real record, of which only the fields' names, shapes and types may be used."""
        with private_scope(self.plan.privacy.log_raw_train_metrics):
            return self.records.first()
