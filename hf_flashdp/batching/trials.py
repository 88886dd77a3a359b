"""Passes over made-up records, and comparing what they give."""

import contextlib
import dataclasses
import math
import pickle
import random
import re
from collections.abc import Callable, Iterator, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flashdp_kernels import select_backend

from ..clipping.batches import MicroBatch
from ..clipping.clipper import BatchClipper, Context, Losses, is_out_of_memory
from ..clipping.input_layouts import InputLayouts
from ..clipping.tape import ClipSettings
from ..core.draws import Record
from ..core.groups import Bounds
from ..core.randomness import forked_generators
from ..core.state import Snapshot

_LOSS_SCALE = 16.0  # the largest used here: made-up records have large gradients, and an overflow proves nothing
_COMPARED_ELEMENTS = 2**22  # the smallest parameters' gradients are compared whole, and the others by their norms


class Result(NamedTuple):
    """What one pass gave."""

    losses: Tensor  # [rows]
    norms: Tensor  # [groups, units]
    gradient: Tensor  # of the small parameters, summed over the units

    @classmethod
    def together(cls, results: Sequence["Result"]) -> "Result":
        """The results of separate passes, joined into what one batch of their records should give."""
        losses, norms, gradients = zip(*results, strict=True)
        return cls(torch.cat(losses), torch.cat(norms, dim=1), torch.stack(gradients).sum(0))


class Trials:
    """Runs passes over made-up records, without clipping, changing the model or adding to the real accumulators."""

    def __init__(
        self,
        model: nn.Module,
        settings: ClipSettings,
        autocast: torch.dtype | None,
        needs_autocast: bool,
        has_foreign_code: bool,
        around_backward: Callable[[set[Tensor]], Context],
        runs_users_code: bool,
    ) -> None:
        self.model = model
        self.device = settings.backend.device
        self.has_foreign_code = has_foreign_code
        self.snapshot = Snapshot(model, runs_users_code)
        self.runs_users_code = runs_users_code  # in the model, or only in its loss or collator
        self.has_drawn = False  # whether the latest `run` drew from a global generator
        self._around_backward = around_backward
        # The check is sharpest in full precision, which flash attention does not offer.
        is_flash = "flash" in str(getattr(getattr(model, "config", None), "_attn_implementation", ""))
        self.autocast = autocast if is_flash or needs_autocast else None
        dtypes = {self.autocast, *(p.dtype for p in model.parameters() if p.is_floating_point())} - {None}
        self.rounding = max(torch.finfo(dtype).eps for dtype in dtypes)  # type: ignore[arg-type]
        self._totals: dict[str, Tensor] = {}
        room = _COMPARED_ELEMENTS
        for name, shape in sorted(settings.shapes.items(), key=lambda item: item[1].numel()):
            room -= shape.numel()
            if room >= 0:
                self._totals[name] = torch.zeros(shape, dtype=torch.float32, device=self.device)
        bounds = Bounds(len(settings.groups), 1e15, "abadi", self.device)  # so large that nothing is clipped
        backend = select_backend("torch", self.device)
        scale = min(settings.loss_scale, _LOSS_SCALE)
        self.settings = dataclasses.replace(
            settings, backend=backend, bounds=bounds, total_of=self._totals.get, weight=1.0, loss_scale=scale
        )

    def clipper(
        self,
        objective: Losses,
        can_fall_back: bool = True,
        subtrees: Set[nn.Module] = frozenset(),
        layouts: InputLayouts | None = None,
    ) -> BatchClipper:
        """A clipper for `run`. It adds to this object's own sums, and undoes each pass."""
        return BatchClipper(
            self.model,
            objective,
            self.settings,
            self.autocast,
            subtrees,
            can_fall_back,
            layouts,
            self.snapshot.restore,
            self._around_backward,
            runs_users_code=self.runs_users_code,
        )

    def run(self, clipper: BatchClipper, batch: MicroBatch) -> Result:
        """One forward and backward pass over `batch`, always from the same random state. It sets `has_drawn`."""
        for total in self._totals.values():
            total.zero_()
        self.snapshot.take()
        with self._same_randomness():
            before = _random_states(self.device)
            tape = clipper.run_alone(batch) if batch.alone else clipper.run_batched(batch)
            self.has_drawn = _random_states(self.device) != before
        assert tape is not None and tape.row_losses is not None
        gradient = torch.cat([total.flatten() for total in (*self._totals.values(), tape.norms.new_zeros(1))])
        return Result(tape.row_losses.float(), tape.norms, gradient)

    def call(self, function: Callable[[Record], Any], record: Record) -> Any:
        """`function` of the record on the device, without gradients. What it does to the model is undone."""
        self.snapshot.take()
        try:
            autocast = torch.autocast(self.device.type, self.autocast, enabled=self.autocast is not None)
            with torch.no_grad(), self._same_randomness(), autocast:
                return function(MicroBatch.unbatched([record]).to(self.device).alone[0])
        finally:
            self.snapshot.restore()

    @contextlib.contextmanager
    def without_dropout(self) -> Iterator[None]:
        """Set every dropout and jitter rate to zero within the block.

        Eval mode would hide what a model does only in training, and changes some models.
        """
        with contextlib.ExitStack() as undo:
            for module in self.model.modules():
                names = "^p$" if isinstance(module, nn.Dropout) else "drop|jitter"
                for holder in (vars(module), getattr(vars(module).get("config"), "__dict__", {})):
                    for key, rate in holder.items():
                        if type(rate) is float and re.search(names, key):
                            undo.callback(holder.__setitem__, key, rate)
                            holder[key] = 0.0
            yield

    @contextlib.contextmanager
    def with_zeros_made_random(self) -> Iterator[None]:
        """Fill the trainable matrices that are all zero with random values, within the block.

        A zero matrix, as LoRA starts with, would hide the gradient of all that comes before it.
        """
        weights = [
            value.detach() for value in self.model.parameters() if type(value) is nn.Parameter and value.requires_grad
        ]
        zeros = [value for value in weights if value.ndim > 1 and not value[0].any() and not value.any()]
        try:
            with self._same_randomness():
                for value in zeros:
                    value.normal_(0, 0.02)
            yield
        finally:
            for value in zeros:
                value.zero_()

    def same_losses(self, actual: Tensor, expected: Tensor) -> bool:
        tolerance = max(2e-5 if self.device.type == "cpu" else 1e-3, 2 * self.rounding)
        return torch.allclose(actual, expected.float(), rtol=tolerance, atol=tolerance, equal_nan=True)

    def agrees(self, actual: Result, expected: Result, is_on_trust: bool = False) -> bool:
        """Whether two results are the same but for rounding. In 16 bits, only gradients and norms are compared.

        Code that is batched only on the user's word (`is_on_trust`) gets less room for rounding in 16 bits.
        """
        error = _error(actual, expected)
        if self.rounding > 1e-6:  # a batch of another shape rounds differently, and a deep model magnifies that
            return error <= (0.04 if is_on_trust else 0.2)
        tolerance = 1e-3 if self.device.type == "cpu" else 1e-2  # TF32
        least = 1e-2 * float(expected.norms.nan_to_num(0, 0).max())  # some gradients are zero but for rounding
        same_norms = actual.norms.allclose(expected.norms, 2 * tolerance, 2 * tolerance * least)
        return same_norms and error <= tolerance and self.same_losses(actual.losses, expected.losses)

    def _same_randomness(self) -> contextlib.AbstractContextManager[None]:
        return forked_generators(bytes(32), self.device)


def _random_states(device: torch.device) -> object:
    on_device = [] if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device).tolist()
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().numpy(), on_device))


def _error(actual: Result, expected: Result) -> float:
    """The larger of the relative errors of the gradient and of the norms. Infinite if either is not finite."""
    pairs = ((actual.gradient, expected.gradient), (actual.norms, expected.norms))
    errors = torch.stack([(one - two).norm() / two.norm().clamp(min=1e-30) for one, two in pairs])
    return float(errors.nan_to_num(math.inf).max())


def raise_if_out_of_memory(error: Exception) -> None:
    """Raise `error` again if memory ran out. That must never choose a path, as other errors on made-up records may."""
    if is_out_of_memory(error):
        raise error
