"""The Triton back end.

Rules for every kernel here, because the interpreter would not show their breach:

- offsets are 64-bit, and grids have one axis (the other two stop at 65,535);
- tile sizes are fixed, since autotuning would run an accumulating kernel many times;
- no argument that changes with the batch size or the length is specialised, so they never cause a recompile;
- fp32 products are IEEE, never TF32;
- each output element belongs to one program: no atomics, no locks, no races.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backend import Backend, Method
from ..clip import Clip, Term
from ..gradients import Dense, Measured, Outer, Rows, Summed
from . import accumulate, chacha, clipped_products, cross_entropy, gram, products, squares
from .layers import TritonLayers

# Storing G_b and reading it back moves 2 elements; computing it again costs 2T FLOPs. An A100 or H100 does
# 150 to 300 16-bit FLOPs, or 10 to 20 fp32 ones, in the time it moves one byte: see scripts/cost_model.py.
_RECOMPUTE_BELOW_TOKENS = {torch.bfloat16: 384, torch.float16: 768, torch.float32: 48}
# Fusing the norm into the product saves a launch and one read of G_b. From these tokens a record and multiplications
# a chunk on, cuBLAS's faster product is worth more.
_CUBLAS_FROM = {torch.bfloat16: (768, 2**32), torch.float16: (1536, 2**32), torch.float32: (96, 2**28)}
_FEWEST_PROGRAMS = 32  # with fewer tiles than this and many tokens, cuBLAS does better too: it splits the tokens
_LARGE_TIED = 2**20  # a smaller tied weight does not repay the launches that the Gram method spends on its rows
_ENOUGH_PROGRAMS = 100  # about one for each of a large GPU's processors

Route = tuple[Method, bool]  # a method, and whether cuBLAS stores the gradients: the arguments of `Backend.using`
STORED: Route = (Method.STORED, False)


class TritonBackend(Backend):
    """The kernels themselves. A GPU gets them through `self_tested.py`."""

    name = "triton"

    def __init__(self, device: torch.device, workspace_bytes: int | None = None):
        super().__init__(device, workspace_bytes)
        self.noise_source = chacha.add_noise
        # Triton launches on the current device, wherever the tensors are. This guard cannot be nested.
        self._on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
        self.layers = TritonLayers(self._on_device)

    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return dtype if dtype == torch.bfloat16 else torch.float32  # a sum over tokens can overflow fp16

    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool, is_tied: bool = False) -> Method:
        if self.fixed_method:
            return self.fixed_method
        larger_than_operands = m * n > tokens * (m + n)
        # In FLOPs for each element of G_b, beyond those of the one product that every method needs.
        recomputing, storing = 2 * tokens, 2 * _RECOMPUTE_BELOW_TOKENS[dtype]
        recompute = larger_than_operands and (must_keep or recomputing < storing)
        if is_tied and m * n >= _LARGE_TIED:
            # G_b would be fp32, and cross the memory bus five times where the thresholds count on two.
            recompute, storing = False, storing * 10 // self.stored_dtype(dtype).itemsize
        padded = tokens + -tokens % gram.TILE
        # Half of each Gram matrix is computed, in small tiles that are taken to run at half a product's speed.
        gram_is_cheaper = 2 * padded * (padded + gram.TILE) * (m + n) < (recomputing if recompute else storing) * m * n
        if larger_than_operands and 0 < tokens <= gram.MOST_TOKENS and gram_is_cheaper:
            return Method.GRAM
        return Method.RECOMPUTED if recompute else Method.STORED

    def clip_layer(self, terms: Sequence[Term], clip: Clip, group: int, records: slice) -> bool:
        """A weight and perhaps a bias, each used once: one launch for their norm, and one to clip and add them."""
        if not _is_one_layer(terms):
            return False
        (use,), total = terms[0].uses, terms[0].total
        other: Any = terms[1].uses[0] if len(terms) == 2 else None
        other_total = terms[1].total if other else None
        route = self.route(use) if isinstance(use, Outer) else STORED
        if not self._may_clip(terms, route, clip.stability):
            return False
        assert total is not None
        with self._on_device:
            if isinstance(use, Outer):
                return self._clip_linear(use, other, total, other_total, clip, group, records.start, route)
            found, values, other_values = squares.measure(
                use.values, type(use) is Summed, other.values if other else None, type(other) is Summed
            )
            accumulate.clip_and_add(clip, group, records.start, found, total, values, other_total, other_values)
        return True

    def _may_clip(self, terms: Sequence[Term], route: Route, stability: float) -> bool:
        """Where the self-test has its say."""
        return True

    def route(self, weight: Outer) -> Route:
        """How `clip_layer` takes a linear layer."""
        (count, tokens, m), n, dtype = weight.left.shape, weight.right.shape[2], weight.left.dtype
        method = self.method(tokens, m, n, dtype, False)
        if method is Method.GRAM or (method is Method.RECOMPUTED and count > 1):
            return method, False
        step = self.chunk_size(m * n, self.stored_dtype(dtype))
        return Method.STORED, self.stores_by_cublas(weight if count <= step else weight[:step])

    def _clip_linear(
        self,
        weight: Outer,
        bias: Summed | None,
        total: Tensor,
        bias_total: Tensor | None,
        clip: Clip,
        group: int,
        first: int,
        route: Route,
    ) -> bool:
        left, right = weight.left, weight.right
        (count, _, m), n = left.shape, right.shape[2]
        method, by_cublas = route
        if method is Method.GRAM:
            if _has_ragged_rows(left):
                return False
            found, sums = gram.bound_squares(weight, bias.values if bias else None)
            if m * n <= clipped_products.LARGEST:
                clipped_products.clip_and_add(
                    clip, group, first, found, total, left, right, bias_total, sums, _ENOUGH_PROGRAMS
                )
            else:
                accumulate.clip_and_add(clip, group, first, found, bias_total, sums)
                products.add_products(total, left, right, clip.factors[first : first + count], _ENOUGH_PROGRAMS)
            return True
        if method is Method.RECOMPUTED:
            found, sums = products.record_gradients(left, right, None, bias.values if bias else None)
            accumulate.clip_and_add(clip, group, first, found, bias_total, sums)
            products.add_products(total, left, right, clip.factors[first : first + count])
            return True
        dtype = self.stored_dtype(left.dtype)
        step = self.chunk_size(m * n, dtype)
        for start in range(0, count, step):
            chunk = slice(start, start + step)
            part, summed = (weight, bias) if count <= step else (weight[chunk], bias[chunk] if bias else None)
            values = left.new_empty((min(step, count - start), m, n), dtype=dtype)
            found, sums = self._store(part, values, summed.values if summed else None, by_cublas)
            accumulate.clip_and_add(clip, group, first + start, found, total, values, bias_total, sums)
        return True

    def stores_by_cublas(self, gradient: Outer) -> bool:
        """Whether `Method.STORED` leaves this product to cuBLAS."""
        if self.fixed_cublas is not None:
            return self.fixed_cublas
        (count, tokens, m), n, dtype = gradient.left.shape, gradient.right.shape[2], gradient.left.dtype
        least_tokens, least_work = _CUBLAS_FROM[dtype]
        return tokens >= least_tokens and (
            count * tokens * m * n >= least_work or count * products.tiling(dtype, m, n)[0] < _FEWEST_PROGRAMS
        )

    def _store(
        self, gradient: Outer, out: Tensor, summed: Tensor | None, by_cublas: bool
    ) -> tuple[Tensor, Tensor | None]:
        """`products.record_gradients`, by that kernel or by cuBLAS."""
        left, right = gradient.left, gradient.right
        if not by_cublas:
            return products.record_gradients(left, right, out, summed)
        found, _, sums = squares.measure(self.product(left.mT, right.to(left.dtype), out), False, summed, True)
        return found, sums

    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        with self._on_device:
            return self._store(gradient, out, None, self.stores_by_cublas(gradient))[0]

    def squares(self, values: Tensor) -> Tensor:
        with self._on_device:
            return squares.measure(values, False)[0]

    def settle(self, clip: Clip, group: int, records: slice, squares: Tensor) -> None:
        with self._on_device:
            accumulate.clip_and_add(clip, group, records.start, squares.contiguous())

    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        with self._on_device:
            accumulate.add_scaled(total, gradients, factors)

    def recomputed(self, gradient: Outer) -> Measured:
        def add_to(total: Tensor, factors: Tensor) -> None:
            with self._on_device:
                products.add_products(total, gradient.left, gradient.right, factors)

        with self._on_device:
            return Measured(products.record_gradients(gradient.left, gradient.right, None)[0], add_to)

    def by_gram(self, gradient: Outer, rows: Rows | None) -> Measured:
        left, right = gradient.left, gradient.right.to(gradient.left.dtype)
        whole = left.shape[2] // 16 * 16
        bands = (slice(whole), slice(whole, None)) if _has_ragged_rows(left) else (slice(None),)

        def add_to(total: Tensor, factors: Tensor) -> None:
            with self._on_device:
                for band in bands:
                    products.add_products(total[band], left[..., band], right, factors, _ENOUGH_PROGRAMS)
            if rows is not None:
                rows.add_to(total, factors)

        with self._on_device:
            outers = [Outer(left[..., band], right, gradient.shared) for band in bands]
            parts = [gram.bound_squares(outer)[0].sum(1, keepdim=True) for outer in outers]
        bounds = parts[0] if len(parts) == 1 else parts[0] + parts[1]
        return Measured(bounds if rows is None else gram.with_rows(bounds, Outer(left, right), rows), add_to)

    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        with self._on_device:
            return cross_entropy.in_place(logits, labels, weights, scale, cap)


def _is_one_layer(terms: Sequence[Term]) -> bool:
    """Whether these are a weight and perhaps a bias, each used once, in the forms that `clip_layer` takes."""
    for term in terms:
        if len(term.uses) != 1 or term.total is None:
            return False
    if not 1 <= len(terms) <= 2:
        return False
    first, last = terms[0].uses[0], terms[-1].uses[0]
    if isinstance(first, Outer):
        return len(terms) == 1 or isinstance(last, Summed)
    return isinstance(first, Dense | Summed) and isinstance(last, Dense | Summed)


def _has_ragged_rows(values: Tensor) -> bool:
    """Whether rows start at round addresses and end at others, as the logits of a padded vocabulary do.

    A kernel loads 16 bytes at a time only if the width is round too, so the last few columns get a launch of their own.
    """
    return values.shape[2] > 16 and values.shape[2] % 16 != 0 and values.stride(1) % 16 == 0
