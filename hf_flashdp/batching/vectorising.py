"""Whether vmap can run a model and its loss, as far as made-up records show. Real ones that fail go alone, silently."""

import dataclasses
import gc
import traceback

import torch
from torch import Tensor

from .. import compat
from ..clipping.batches import Batching, MicroBatch
from ..clipping.rules import rule_for
from ..clipping.rules.generic import generic
from ..clipping.stacks import PaddedStacking, Stacking
from ..core.draws import Record
from ..core.groups import owners
from ..losses.objectives import Objective
from ..notices import say
from .check import ChosenPath, alone
from .generators import Generators
from .listed import Reason
from .trials import Result, Trials, raise_if_out_of_memory

_MOST_DENSE_ELEMENTS = 2**28  # in one pass, of the gradients that each row has for parameters without a rule
_REPEATS = 8  # of a pass under one seed, to find randomness that comes from nowhere that can be watched


def vectorised(
    trials: Trials, objective: Objective, batching: Batching, records: list[Record], reason: Reason, pads: bool = False
) -> ChosenPath:
    """The vectorised path, if vmap gives `records` what they get alone, and otherwise the path `alone`.

    `records` are made up, and of one shape unless it `pads` them, which is for listed models only. `reason` is why the
    model cannot take padded batches through the clipping rules.
    """
    ruleless = (module for module in owners(trials.model) if rule_for(module, is_vectorised=True) in (None, generic))
    dense = sum(value.numel() for module in ruleless for value in module.parameters(False) if value.requires_grad)
    size = max(1, min(batching.size, _MOST_DENSE_ELEMENTS // max(1, dense)))
    stacking = (PaddedStacking if pads else Stacking)(objective.schema, size, batching.pad_token_id)
    clipper = trials.clipper(objective)

    def failed(why: str) -> ChosenPath:
        return alone(objective, batching, reason._replace(why=f"{reason.why}, and {why}", remedy=""))

    try:
        with clipper.attached(), trials.without_dropout(), trials.with_zeros_made_random():
            apart = Result.together([trials.run(clipper, MicroBatch.unbatched([record])) for record in records])
            is_random = trials.has_drawn
            _tell_if_constant(apart)
            (batch,) = dataclasses.replace(stacking, size=len(records)).cut([[record] for record in records])
            try:
                together = trials.run(clipper, batch)
            finally:
                alive = gc.get_objects()
                has_kept = _mend_kept_values(alive)
            generators = Generators(alive)
            repeats = _REPEATS if trials.runs_users_code else 1
            if has_kept:
                repeats = 0
            with generators.untouched():
                again = [trials.run(clipper, batch).losses for _ in range(repeats)]
            # A random model draws differently under vmap than alone, so its results cannot be compared.
            is_same = is_random or trials.agrees(together, apart)
    except Exception as error:
        raise_if_out_of_memory(error)
        return failed(f"vmap cannot run it on made-up records: {_line_of(error)}")
    if has_kept:
        return failed("your code keeps a tensor from a pass, which under vmap it cannot")
    if not all(trials.same_losses(losses, together.losses) for losses in again):
        return failed("it draws random numbers that vmap does not split among records")
    if not is_same:
        return failed("vmap gives a made-up record another gradient than it has alone")
    return ChosenPath(objective, stacking, None if pads else reason, generators=generators)


def _tell_if_constant(apart: Result) -> None:
    if not apart.norms.any():
        say(
            "on made-up records the loss has no gradient, so the budget may buy only noise. It is constant or "
            "detached. A record is alone in its batch: a loss that compares it with other records, as in-batch "
            "negatives or Cox's do, is zero. Give each record negatives of its own."
        )


def _mend_kept_values(alive: list[object]) -> bool:
    """Replace by plain zeros the tensors that outlived their vmap, and say whether there were any.

    The user's code may have kept one from a pass, and it would raise at any use.
    """
    kept = [value for value in alive if type(value) is Tensor and compat.is_vmapped(value)]
    for value in kept:
        with torch.no_grad():
            compat.swap_contents(value, torch.zeros(value.shape, dtype=value.dtype, device=value.device))
    return bool(kept)


def _line_of(error: Exception) -> str:
    """The error in brief, with the innermost line of its traceback that is neither torch's nor ours."""
    homes = [compat.folder_of(name) for name in ("torch", "hf_flashdp", "contextlib")]
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(tuple(homes))
    ]
    place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
    return f"{type(error).__name__}{place} ({str(error).partition('. ')[0][:120].strip('.')})"
