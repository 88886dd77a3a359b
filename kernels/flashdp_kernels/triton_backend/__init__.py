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
from ..gradients import Measured, Outer
from . import accumulate, chacha, cross_entropy, products

# Storing G_b and reading it back moves 2 elements; computing it again costs 2T FLOPs. An A100 or H100 does
# 150 to 300 16-bit FLOPs, or 10 to 20 fp32 ones, in the time it moves one byte: see scripts/cost_model.py.
_RECOMPUTE_BELOW_TOKENS = {torch.bfloat16: 384, torch.float16: 768, torch.float32: 48}


class TritonBackend(Backend):
    name = "triton"

    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return dtype if dtype == torch.bfloat16 else torch.float32  # a sum over tokens can overflow fp16

    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool) -> Method:
        larger_than_operands = m * n > tokens * (m + n)
        recompute = larger_than_operands and (must_keep or tokens < _RECOMPUTE_BELOW_TOKENS[dtype])
        return Method.RECOMPUTED if recompute else Method.STORED

    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        with self._on_device():
            return products.record_gradients(gradient.left, gradient.right, out)

    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        with self._on_device():
            accumulate.add_scaled(total, gradients, factors)

    def recomputed(self, gradient: Outer) -> Measured:
        def add_to(total: Tensor, factors: Tensor) -> None:
            with self._on_device():
                products.add_products(total, gradient.left, gradient.right, factors)

        with self._on_device():
            return Measured(products.record_gradients(gradient.left, gradient.right, None), add_to)

    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        with self._on_device():
            return cross_entropy.in_place(logits, labels, weights, scale, cap)

    def add_noise(self, tensors: Sequence[Tensor], std: float, key: bytes) -> None:
        with self._on_device():
            chacha.add_noise(tensors, std, key)

    def _on_device(self) -> contextlib.AbstractContextManager[object]:
        """Triton launches on the current device, wherever the tensors are."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else contextlib.nullcontext()
