"""Scratch memory that is allocated once and reused."""

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor


class Workspace:
    """Named buffers. What one `take` returns is overwritten by the next with the same name."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._buffers: dict[Hashable, Tensor] = {}

    def take(self, name: Hashable, shape: Sequence[int], dtype: torch.dtype, reserve: int = 0) -> Tensor:
        """An uninitialised tensor in the buffer `name`, which is made at least `reserve` bytes long."""
        needed = math.prod(shape) * dtype.itemsize
        if name not in self._buffers or self.size_of(name) < needed:
            self._buffers.pop(name, None)
            self._buffers[name] = torch.empty(max(needed, reserve), dtype=torch.uint8, device=self.device)
        return self._buffers[name][:needed].view(dtype).view(*shape)

    def size_of(self, name: Hashable) -> int:
        return len(self._buffers.get(name, ()))

    @property
    def nbytes(self) -> int:
        return sum(map(len, self._buffers.values()))

    def clear(self) -> None:
        self._buffers.clear()
