"""Where a step's clipped gradients are summed."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

_ALIGNMENT = 64  # each sum starts at a multiple of this many elements
_FIRST_CHUNK = 2**20  # the elements that `publish` converts through a temporary copy


class Accumulators:
    """One fp32 sum for each trainable parameter. They become `.grad` only once they hold the noise.

    This class serves one process. The layouts in `parallel/` extend it to several.
    """

    rank = 0
    processes = 1
    splits_model = False  # whether the processes hold one model between them, as under FSDP2 or in a pipeline

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.parameters: dict[str, nn.Parameter] = {}
        self._flat = torch.empty(0)
        self._totals: dict[str, Tensor] = {}
        self._gradients: dict[str, Tensor] = {}
        self._narrowed: list[tuple[Tensor, Tensor]] = []  # fp32 sums, and their memory viewed as a 16-bit type

    @contextlib.contextmanager
    def holding(self, parameters: dict[str, nn.Parameter], shapes: Mapping[str, torch.Size]) -> Iterator[None]:
        """Allocate the sums for the length of the context. `clear` must zero them before use.

        They share one buffer: the noise is then one pass, and so is the sum over replicas.

        The `.grad` of a 16-bit parameter lies in the same memory as the sums, which are no longer needed by then.
        """
        sizes = {name: -(-shape.numel() // _ALIGNMENT) * _ALIGNMENT for name, shape in shapes.items()}
        self.parameters = parameters
        start = 0
        self._flat = torch.empty(sum(sizes.values()), dtype=torch.float32, device=self.device)
        for dtype in dict.fromkeys(parameter.dtype for parameter in parameters.values()):
            names = [name for name in sizes if parameters[name].dtype == dtype]
            edges = [0, *itertools.accumulate(sizes[name] for name in names)]
            wide = self._flat[start : start + edges[-1]]
            start += edges[-1]
            narrow = wide.view(dtype)[: len(wide)]
            if dtype != torch.float32:
                self._narrowed.append((wide, narrow))
            for name, edge in zip(names, edges, strict=False):
                place = slice(edge, edge + shapes[name].numel())
                self._totals[name] = wide[place].view(shapes[name])
                self._gradients[name] = narrow[place].view(shapes[name])
        try:
            yield
        finally:
            self._flat = torch.empty(0)
            self._totals = {}
            self._gradients = {}
            self._narrowed = []

    def total_of(self, name: str) -> Tensor:
        return self._totals[name]

    def clear(self) -> None:
        """Zero the sums, and drop each `.grad`, which may be a view of them."""
        for parameter in self.parameters.values():
            parameter.grad = None
        self._flat.zero_()

    def noised_here(self) -> list[Tensor]:
        """The coordinates that this process noises. Over all processes, each is there exactly once."""
        return [self._flat]

    def sum_over_replicas(self) -> None:
        """Give every replica the sum of all replicas' accumulators. One process has nothing to do."""

    def add_up(self, values: Tensor) -> Tensor:
        """The sum of `values` over all processes."""
        return values

    def publish(self) -> None:
        """Set each parameter's `.grad` to its sum, in the parameter's own type. The sums must hold the noise by now."""
        for wide, narrow in self._narrowed:
            # In place. Each chunk is as long as all before it, so it is written over values that have been read.
            done = min(len(wide), _FIRST_CHUNK)
            narrow[:done] = wide[:done].to(narrow.dtype)
            while done < len(wide):
                narrow[done : 2 * done] = wide[done : 2 * done]
                done *= 2
        for name, parameter in self.parameters.items():
            gradient = self._gradients[name]
            parameter.grad = gradient if parameter.is_contiguous() else torch.empty_like(parameter).copy_(gradient)
