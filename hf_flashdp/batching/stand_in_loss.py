"""Whether a task's usual loss may stand in for one that foreign code computes.

Equal values on made-up records do not show that. A divergence from a copy of the model is zero until training begins.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..clipping.autograd import graph_of
from ..clipping.batches import Batching
from ..clipping.tape import Tape
from ..core.draws import Record
from ..losses.objectives import Objective
from .listed import Reason
from .trials import Trials

ANOTHER_TERM = Reason("its loss has a term that its task's usual one lacks", needs_own_loss=True)


def has_another_term(trials: Trials, task: Objective, batching: Batching) -> bool:
    """Whether the model's own loss has a differentiable term that the task's usual loss lacks.

    It counts the places where two differentiable values are joined in each autograd graph, so it also finds a term
    whose value is zero for now.
    """
    record = task.made_up(5, torch.Generator())
    tape = Tape(trials.settings, batching.stack([[record]]).to(trials.device), None)

    def joins(loss: Callable[[Record], Tensor]) -> int:
        graph = graph_of(trials.call(torch.enable_grad()(loss), record))
        return sum(len(inputs) - 1 for inputs in graph.values() if inputs)

    own = joins(lambda given: task.record_loss(trials.model, given))
    return own > joins(lambda _: task.row_losses(trials.model, tape))
