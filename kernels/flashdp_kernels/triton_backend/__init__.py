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

import torch
from torch import Tensor

from ..backend import Backend, Method
from ..clip import Clip, Term
from ..gradients import Dense, Measured, Outer, Summed
from . import accumulate, chacha, cross_entropy, products, squares
from .layers import TritonLayers

# Storing G_b and reading it back moves 2 elements; computing it again costs 2T FLOPs. An A100 or H100 does
# 150 to 300 16-bit FLOPs, or 10 to 20 fp32 ones, in the time it moves one byte: see scripts/cost_model.py.
_RECOMPUTE_BELOW_TOKENS = {torch.bfloat16: 384, torch.float16: 768, torch.float32: 48}
# Fusing the norm into the product saves a launch and one read of G_b. From these tokens a record and multiplications
# a chunk on, cuBLAS's faster product is worth more.
_CUBLAS_FROM = {torch.bfloat16: (768, 2**32), torch.float16: (1536, 2**32), torch.float32: (96, 2**28)}
_FEWEST_PROGRAMS = 32  # with fewer tiles than this and many tokens, cuBLAS does better too: it splits the tokens


class TritonBackend(Backend):
    name = "triton"

    def __init__(self, device: torch.device, workspace_bytes: int | None = None) -> None:
        super().__init__(device, workspace_bytes)
        # Triton launches on the current device, wherever the tensors are. This guard cannot be nested.
        self._on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
        self.layers = TritonLayers(self._on_device)

    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return dtype if dtype == torch.bfloat16 else torch.float32  # a sum over tokens can overflow fp16

    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool) -> Method:
        larger_than_operands = m * n > tokens * (m + n)
        recompute = larger_than_operands and (must_keep or tokens < _RECOMPUTE_BELOW_TOKENS[dtype])
        return Method.RECOMPUTED if recompute else Method.STORED

    def clip_layer(self, terms: Sequence[Term], clip: Clip, group: int, records: slice) -> bool:
        """A weight and perhaps a bias, each used once: one launch for their norm, and one to clip and add them."""
        if not 1 <= len(terms) <= 2:
            return False
        for term in terms:
            if len(term.uses) != 1 or term.total is None:
                return False
        (use,), total = terms[0].uses, terms[0].total
        other, other_total = (terms[1].uses[0], terms[1].total) if len(terms) == 2 else (None, None)
        assert total is not None
        with self._on_device:
            if isinstance(use, Outer) and (other is None or isinstance(other, Summed)):
                self._clip_linear(use, other, total, other_total, clip, group, records.start)
            elif isinstance(use, Dense | Summed) and (other is None or isinstance(other, Dense | Summed)):
                found, values, other_values = squares.measure(
                    use.values, type(use) is Summed, other.values if other else None, type(other) is Summed
                )
                accumulate.clip_and_add(clip, group, records.start, found, total, values, other_total, other_values)
            else:
                return False
        return True

    def _clip_linear(
        self,
        weight: Outer,
        bias: Summed | None,
        total: Tensor,
        bias_total: Tensor | None,
        clip: Clip,
        group: int,
        first: int,
    ) -> None:
        left, right = weight.left, weight.right
        (count, tokens, m), n = left.shape, right.shape[2]
        if self.method(tokens, m, n, left.dtype, False) is Method.RECOMPUTED and count > 1:
            found, sums = products.record_gradients(left, right, None, bias.values if bias else None)
            accumulate.clip_and_add(clip, group, first, found, bias_total, sums)
            products.add_products(total, left, right, clip.factors[first : first + count])
            return
        dtype = self.stored_dtype(left.dtype)
        step = self.chunk_size(m * n, dtype)
        for start in range(0, count, step):
            chunk = slice(start, start + step)
            part, summed = (weight, bias) if count <= step else (weight[chunk], bias[chunk] if bias else None)
            values = left.new_empty((min(step, count - start), m, n), dtype=dtype)
            found, sums = self._store(part, values, summed.values if summed else None)
            accumulate.clip_and_add(clip, group, first + start, found, total, values, bias_total, sums)

    def _store(self, gradient: Outer, out: Tensor, summed: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """`products.record_gradients`, by that kernel or by cuBLAS."""
        left, right = gradient.left, gradient.right
        (count, m, n), tokens, (least_tokens, least_work) = out.shape, left.shape[1], _CUBLAS_FROM[left.dtype]
        is_large = count * tokens * m * n >= least_work
        is_narrow = count * products.tiling(left.dtype, m, n)[0] < _FEWEST_PROGRAMS
        if tokens < least_tokens or not (is_large or is_narrow):
            return products.record_gradients(left, right, out, summed)
        found, _, sums = squares.measure(self.product(left.mT, right.to(left.dtype), out), False, summed, True)
        return found, sums

    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        with self._on_device:
            return self._store(gradient, out, None)[0]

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

    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        with self._on_device:
            return cross_entropy.in_place(logits, labels, weights, scale, cap)

    def add_noise(self, tensors: Sequence[Tensor], std: float, key: bytes) -> None:
        chacha.add_noise(tensors, std, key)
