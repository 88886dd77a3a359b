"""One micro-batch's trip through the model: which gradients are still to come, and clipping each group once."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from flashdp_kernels import Backend, Clip, Dense, Gradient, Measured, SharedGram, Term, clipped_sum, measure

from .. import compat
from ..core.groups import Bounds
from .batches import MicroBatch
from .input_layouts import InputLayouts

# Gradients that are produced on demand, a few units at a time: (which units, parameter name → gradient).
Stream = Callable[[], Iterator[tuple[slice, Mapping[str, Gradient]]]]


@dataclass(frozen=True)
class ClipSettings:
    """What is the same for every micro-batch."""

    backend: Backend
    groups: Sequence[Sequence[str]]
    group_of: Mapping[str, int]
    shapes: Mapping[str, torch.Size]
    bounds: Bounds
    total_of: Callable[[str], Tensor | None]  # a parameter's fp32 accumulator
    weight: float  # on each clipped gradient: 1 / expected batch size
    loss_scale: float


class Tape:
    """Collects per-unit gradients during backward, and clips a group as soon as its last one arrives.

    The forward pass announces each use of a parameter by `expect`, and the backward pass answers it by `deliver`. So
    what is clipped for a tied or reused weight is the sum over its uses. A gradient that nobody expected, or that comes
    after its group was clipped, is an error: the unit would be added twice.
    """

    def __init__(self, settings: ClipSettings, batch: MicroBatch, layouts: InputLayouts | None) -> None:
        self.settings = settings
        self.batch = batch
        self.layouts = layouts
        self.extents = batch.extents()
        self.units = batch.units
        self.rows = len(batch.weights)
        self.is_real = batch.weights.view(self.units, -1).ne(0).any(1)  # [units]: not mere filler
        self.norms = batch.weights.new_zeros(len(settings.groups), self.units, dtype=torch.float32)
        self.row_losses: Tensor | None = None
        # Rules keep the parameters out of the autograd graph. This input makes autograd visit them anyway.
        self.anchor = batch.weights.new_zeros((), requires_grad=True)
        self.in_forward = True  # gradient checkpointing repeats the forward pass, and that is no new use
        self.in_users_loss = False  # a layer that is called there does not get one row per record
        self.calls: dict[object, int] = defaultdict(int)  # of each module, so far
        # Each unit's factor after clipping: 1 / expected batch size, with the loss scale taken out. Zero for filler.
        gains = self.is_real.float() * (settings.weight / settings.loss_scale)
        bounds = settings.bounds
        factors = torch.empty_like(gains)
        self._scaling = Clip(bounds.values, bounds.stability, gains, float(settings.loss_scale), self.norms, factors)
        self._last_input: tuple[weakref.ref[Tensor], object, Tensor | None, SharedGram] | None = None
        self._awaited: dict[str, int] = defaultdict(int)  # each parameter's uses that are not yet delivered
        self._awaited_in_group: dict[int, int] = defaultdict(int)
        self._uses: dict[str, list[Gradient]] = defaultdict(list)  # delivered, and not yet measured or clipped
        self._measured: dict[str, Measured] = {}  # their norms are known, and the rest of their group is awaited
        self._streams: dict[int, tuple[Iterable[str], Stream]] = {}
        self._clipped: set[int] = set()

    def layer_input(self, value: Tensor, dtype: torch.dtype) -> tuple[Tensor, SharedGram]:
        """`value` in `dtype`, and a place for its Gram matrices. Consecutive layers with one input share both."""
        state = (compat.version_of(value), dtype)
        if self._last_input is not None and self._last_input[0]() is value and self._last_input[1] == state:
            _, _, copy, shared = self._last_input
            shared.layers += 1
        else:
            copy = None if value.dtype == dtype else value.detach().to(dtype, memory_format=torch.contiguous_format)
            shared = SharedGram()
            self._last_input = (weakref.ref(value), state, copy, shared)
        return value if copy is None else copy, shared

    def expect(self, names: Iterable[str]) -> None:
        """Note one more use of these parameters."""
        for name in names:
            self._awaited[name] += 1
            self._awaited_in_group[self.settings.group_of[name]] += 1

    def deliver(self, gradients: Mapping[str, Gradient]) -> None:
        """Hand in the gradients of one use of one module."""
        group = self._arrive(gradients)
        for name, gradient in gradients.items():
            if isinstance(gradient, Dense) and gradient.values.ndim > 3:
                gradient = Dense(gradient.values.flatten(2), gradient.disposable)
            self._uses[name].append(gradient)
        if not self._awaited_in_group[group]:
            self._clip(group)
            return
        streamed = self._streams[group][0] if group in self._streams else ()
        is_layer = len(self.settings.groups[group]) <= 2  # a weight and its bias cost fewer launches together
        for name, gradient in gradients.items():  # book-keeping: the group must wait, but this norm need not
            may_wait = is_layer and isinstance(gradient, Dense) and gradient.disposable
            if not self._awaited[name] and name not in streamed and not may_wait:
                uses = self._uses.pop(name)
                self._measured[name] = measure(self.settings.backend, self._shape(name), uses, must_keep=True)

    def deliver_stream(self, names: Iterable[str], stream: Stream) -> None:
        """Like `deliver`, for gradients too large to exist for the whole micro-batch at once."""
        group = self._arrive(names)
        assert group not in self._streams
        self._streams[group] = (names, stream)
        if not self._awaited_in_group[group]:
            self._clip(group)

    def withdraw(self, name: str) -> list[Gradient]:
        """Take away a parameter's gradients, for another process to clip."""
        return self._uses.pop(name)

    def finish(self) -> None:
        """Clip the groups that were waiting for a use that had no part in the loss."""
        waiting = {self.settings.group_of[name] for name in (*self._uses, *self._measured)} | set(self._streams)
        for group in sorted(waiting):
            self._clip(group)

    def _arrive(self, names: Iterable[str]) -> int:
        """Count one use of each of `names` as delivered, and return their group, which must be one and the same."""
        self._last_input = None
        for name in names:
            group = self.settings.group_of[name]
            if not self._awaited[name] or group in self._clipped or name in self._measured:
                raise RuntimeError(
                    f"Cannot train privately: '{name}' received more gradients than it had uses, so a record would "
                    "be clipped twice. The model must not run a backward pass of its own."
                )
            self._awaited[name] -= 1
            self._awaited_in_group[group] -= 1
        return group

    def _shape(self, name: str) -> torch.Size:
        """The parameter's shape for the kernels: a matrix if it has more than two axes, as a convolution's has."""
        shape = self.settings.shapes[name]
        return torch.Size([shape[0], shape[1:].numel()]) if len(shape) > 2 else shape

    def _total(self, name: str) -> Tensor | None:
        """The parameter's accumulator, viewed in `_shape`."""
        total = self.settings.total_of(name)
        return total.view(self._shape(name)) if total is not None and total.ndim > 2 else total

    def _clip(self, group: int) -> None:
        """Scale each unit's gradient in `group` to within the group's bound, and add it to the accumulators."""
        settings = self.settings
        terms = {}
        measured = {}
        self._clipped.add(group)
        for name in settings.groups[group]:
            if name in self._uses:
                terms[name] = Term(self._shape(name), self._uses.pop(name), self._total(name))
            elif name in self._measured:
                measured[name] = self._measured.pop(name)
        known = [part.squares for part in measured.values()] if measured else ()
        if group in self._streams:
            self._clip_stream(group, terms, known)
        else:
            clipped_sum(settings.backend, list(terms.values()), self._scaling, group, slice(0, self.units), known)
        for name, part in measured.items():
            if (total := self._total(name)) is not None:
                part.add_to(total, self._scaling.factors)

    def _clip_stream(self, group: int, held: Mapping[str, Term], known: Sequence[Tensor]) -> None:
        """`_clip` for a group with a stream, a block of units at a time.

        `held` are the group's other gradients, and `known` the squared norms of those that were measured earlier.
        """
        settings = self.settings
        for units, streamed in self._streams.pop(group)[1]():
            block = {name: [use[units] for use in term.uses] for name, term in held.items()}
            for name, gradient in streamed.items():
                block.setdefault(name, []).append(gradient)
            terms = [Term(settings.shapes[name], uses, settings.total_of(name)) for name, uses in block.items()]
            clipped_sum(settings.backend, terms, self._scaling, group, units, known)
