"""The interface that both back ends implement."""

import contextlib
import copy
import enum
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from .clip import Clip, Term
from .gradients import Measured, Outer, Rows, partial_squares
from .layers import Layers
from .workspace import Workspace


class Method(enum.StrEnum):
    """How the norm of G_b = left_bᵀ right_b is found."""

    STORED = "stored"  # G_b is computed once, into the workspace
    GRAM = "gram"  # from the two T×T Gram matrices; G_b never exists
    RECOMPUTED = "recomputed"  # G_b is computed for its norm, and again to be added


class Backend(ABC):
    """The operations that depend on the hardware. None of them waits for a GPU."""

    name: str
    layers: Layers
    noise_source: Callable[[Sequence[Tensor], float, bytes], None]
    tests_itself = False  # whether each kernel is compared with PyTorch at its first use
    fixed_method: Method | None = None  # for every shape: see `using`
    fixed_cublas: bool | None = None

    def __init__(self, device: torch.device, workspace_bytes: int | None = None) -> None:
        self.device = device
        # On a CPU a chunk should stay in cache. On a GPU it should hold enough records that reading and
        # writing the accumulator is a small share of the traffic: see scripts/cost_model.py.
        self.workspace_bytes = workspace_bytes or (8 if device.type == "cpu" else 128) * 2**20
        self.workspace = Workspace(device)
        self.failures: dict[str, str] = {}  # of the kernels' self-tests so far: what was tried, and what went wrong
        self._widened = _widened_types(device)

    def using(self, method: Method, by_cublas: bool | None = None) -> Self:
        """This back end with `method` for every shape, to test or time it. On Triton, `by_cublas` says who stores."""
        fixed = copy.copy(self)
        fixed.fixed_method = method
        fixed.fixed_cublas = by_cublas
        return fixed

    def chunk_size(self, elements: int, dtype: torch.dtype) -> int:
        """How many gradients of `elements` each fit the workspace: always at least one."""
        return max(1, self.workspace_bytes // max(1, elements * dtype.itemsize))

    def scratch(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        # A tied head's G_b is needed only after the activations are freed, so keeping it would raise the peak.
        if math.prod(shape) * dtype.itemsize > max(self.workspace_bytes, 64 * 2**20):
            return torch.empty(shape, dtype=dtype, device=self.device)
        return self.workspace.take("gradients", shape, dtype, reserve=self.workspace_bytes)

    def product_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """The type in which matrices of `dtype` are multiplied fastest."""
        return dtype

    def product(self, left: Tensor, right: Tensor, out: Tensor) -> Tensor:
        """out = left @ right for [B, M, T] and [B, T, N]. An fp32 `out` never passes through fp16."""
        if left.dtype == out.dtype:
            return torch.bmm(left, right, out=out) if len(out) != 1 else torch.mm(left[0], right[0], out=out[0])[None]
        if self.widens(left.dtype):
            return torch.bmm(left, right, out.dtype, out=out)
        if left.dtype == torch.float16:
            return torch.bmm(left.float(), right.float(), out=out)
        narrow = self.workspace.take("products", out.shape, left.dtype, self.workspace_bytes)
        return out.copy_(self.product(left, right, narrow))

    def widens(self, dtype: torch.dtype) -> bool:
        """Whether a product of 16-bit matrices can write fp32."""
        return dtype in self._widened

    def squares(self, values: Tensor) -> Tensor:
        """The parts [B, any number] of each record's sum of squares. A record's values are contiguous."""
        return partial_squares(values)

    def settle(self, clip: Clip, group: int, records: slice, squares: Tensor) -> None:
        """See `Clip.settle`."""
        clip.settle(group, records, squares)

    def clip_layer(self, terms: Sequence[Term], clip: Clip, group: int, records: slice) -> bool:
        """Do all of `clipped_sum` in fewer launches, or do nothing and return False."""
        return False

    @abstractmethod
    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """The type in which G_b is held when its operands are of `dtype`."""

    @abstractmethod
    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool, is_tied: bool = False) -> Method:
        """The cheapest method for this shape. With `must_keep`, a stored G_b would outlive the workspace.

        If the weight `is_tied` to an embedding, `Method.RECOMPUTED` cannot be used, and stands for `Method.STORED`.
        """

    @abstractmethod
    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        """Write each G_b to `out` [B, M, N]; return the `squares` of the values as written."""

    @abstractmethod
    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        """total += Σ_b factors[b] gradients[b], leaving out records with a zero factor."""

    @abstractmethod
    def recomputed(self, gradient: Outer) -> Measured:
        """Measure by `Method.RECOMPUTED`. Both passes compute the same values."""

    @abstractmethod
    def by_gram(self, gradient: Outer, rows: Rows | None) -> Measured:
        """Measure by `Method.GRAM`, together with the `rows` of an embedding that shares the weight."""

    @abstractmethod
    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        """Overwrite `logits` [R, V] with the gradient of Σ_r weights[r] loss_r; return each row's loss.

        The loss is the cross-entropy of cap · tanh(scale · logits / cap), or of scale · logits if `cap` is 0.
        The rows of `logits` may be padded. A label outside range(V) reaches no other memory.
        """

    def add_noise(self, tensors: Sequence[Tensor], std: float, key: bytes) -> None:
        """Add independent N(0, std²) to every element of the contiguous fp32 `tensors`.

        The noise is a function of the 32-byte `key`, so a key must be used for one call only. No value of it
        is exactly zero.
        """
        self.noise_source(tensors, std, key)


@functools.cache
def _widened_types(device: torch.device) -> frozenset[torch.dtype]:
    """Found by trying: it depends on the build of torch and on the GPU."""
    found = set()
    for dtype in (torch.float16, torch.bfloat16) if device.type == "cuda" else ():
        with contextlib.suppress(RuntimeError), torch.autocast("cuda", enabled=False):
            large = torch.full((1, 8, 8), 256.0, dtype=dtype, device=device)
            if (torch.bmm(large, large, torch.float32, out=torch.empty(1, 8, 8, device=device)) == 2**19).all():
                found.add(dtype)
    return frozenset(found)
