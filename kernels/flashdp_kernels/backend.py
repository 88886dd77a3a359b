"""The interface that both back ends implement."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .gradients import Measured, Outer
from .workspace import Workspace


class Method(enum.Enum):
    """How the norm of G_b = left_bᵀ right_b is found."""

    STORED = "stored"  # G_b is computed once, into the workspace
    GRAM = "gram"  # from the two T×T Gram matrices; G_b never exists
    RECOMPUTED = "recomputed"  # G_b is computed for its norm, and again to be added


class Backend(ABC):
    """The operations that depend on the hardware. None of them waits for a GPU."""

    name: str

    def __init__(self, device: torch.device, workspace_bytes: int | None = None) -> None:
        self.device = device
        # On a CPU a chunk should stay in cache. On a GPU it should hold enough records that reading and
        # writing the accumulator is a small share of the traffic: see scripts/cost_model.py.
        self.workspace_bytes = workspace_bytes or (8 if device.type == "cpu" else 128) * 2**20
        self.workspace = Workspace(device)

    def chunk_size(self, elements: int, dtype: torch.dtype) -> int:
        """How many gradients of `elements` each fit the workspace: always at least one."""
        return max(1, self.workspace_bytes // max(1, elements * dtype.itemsize))

    def scratch(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return self.workspace.take("gradients", shape, dtype, reserve=self.workspace_bytes)

    def product_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """The type in which matrices of `dtype` are multiplied fastest."""
        return dtype

    @abstractmethod
    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """The type in which G_b is held when its operands are of `dtype`."""

    @abstractmethod
    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool) -> Method:
        """The cheapest method for this shape. With `must_keep`, a stored G_b would outlive the workspace."""

    @abstractmethod
    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        """Write each G_b to `out` [B, M, N]; return the squared norms of the values as written."""

    @abstractmethod
    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        """total += Σ_b factors[b] gradients[b], leaving out records with a zero factor. May spoil `gradients`."""

    @abstractmethod
    def recomputed(self, gradient: Outer) -> Measured:
        """Measure by `Method.RECOMPUTED`. Both passes compute the same values."""

    @abstractmethod
    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        """Overwrite `logits` [R, V] with the gradient of Σ_r weights[r] loss_r; return each row's loss.

        The loss is the cross-entropy of cap · tanh(scale · logits / cap), or of scale · logits if `cap` is 0.
        """

    @abstractmethod
    def add_noise(self, tensors: Sequence[Tensor], std: float, key: bytes) -> None:
        """Add independent N(0, std²) to every element of the contiguous fp32 `tensors`.

        The noise is a function of the 32-byte `key`, so a key must be used for one call only.
        """
