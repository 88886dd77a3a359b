"""`Layers`, with one launch for each of its operations."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ..layers import Activation, Layers, NormForm
from . import gated, norm, rotary


class TritonLayers(Layers):
    def __init__(self, on_device: AbstractContextManager[object]) -> None:
        self._on_device = on_device

    def norm(self, x: Tensor, weight: Tensor, bias: Tensor | None, form: NormForm, dtype: torch.dtype) -> Tensor:
        if x.shape[-1] > norm.WIDEST:
            return super().norm(x, weight, bias, form, dtype)
        with self._on_device:
            return norm.forward(x, weight, bias, form, dtype)

    def norm_backward(
        self, x: Tensor, dy: Tensor, weight: Tensor, form: NormForm, records: int, for_weight: bool, for_bias: bool
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        if x.shape[-1] > norm.WIDEST:
            return super().norm_backward(x, dy, weight, form, records, for_weight, for_bias)
        with self._on_device:
            return norm.backward(x, dy, weight, form, records, for_weight, for_bias)

    def rotate(self, q: Tensor, k: Tensor, cos: Tensor, sin: Tensor, out: tuple[Tensor, Tensor], back: bool) -> None:
        with self._on_device:
            rotary.rotate(q, k, cos, sin, out, back)

    def gated(self, gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
        with self._on_device:
            return gated.forward(gate, up, activation)

    def gated_backward(self, gate: Tensor, up: Tensor, dy: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
        with self._on_device:
            return gated.backward(gate, up, dy, activation)
