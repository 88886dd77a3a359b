"""The Triton back end as a GPU gets it: each variant of a kernel is compared with PyTorch just before its first use.

Triton compiles a variant for each combination of types, widths and options. So a run tests those that it uses and no
others. A variant that fails, or does not compile, never gets a record: PyTorch does its work, and the others stay.
"""

from collections.abc import Hashable, Sequence
from typing import cast

import torch
from torch import Tensor

from .. import selftest
from ..backend import Backend, Method
from ..clip import Clip, Term
from ..clipped_sum import measure
from ..gradients import Gradient, Measured, Outer, Rows
from ..layers import Activation, Layers, NormForm
from ..torch_backend import TorchBackend
from . import STORED, Route, TritonBackend, accumulate

_VERDICTS: dict[torch.device, dict[Hashable, str | None]] = {}  # what is wrong with each variant, for all runs


class _Verdicts(dict[Hashable, bool]):
    """Whether each variant that one back end has met is sound. A variant is a trial and what it is compiled for."""

    def __init__(self, backend: Backend) -> None:
        self._device = backend.device
        self._failures = backend.failures

    def judge(self, variant: tuple, *arguments: object, route: Route = STORED) -> bool:
        """Run the variant's trial on `arguments`, unless this process has."""
        trial, known = variant[0], _VERDICTS.setdefault(self._device, {})
        if variant not in known:
            backend, reference = TritonBackend(self._device).using(*route), TorchBackend(self._device)
            known[variant] = selftest.attempted(lambda: selftest.failure_of(trial, backend, reference, *arguments))
        if known[variant]:
            self._failures[trial.__name__.replace("_", " ")] = str(known[variant])
        self[variant] = not known[variant]
        return self[variant]


def _records(values: Tensor) -> Hashable:
    """An embedding's rows come in any number, so only what Triton asks of their size counts."""
    size = values.numel() // max(1, len(values))
    return values.dtype, size == 1, size % 16 == 0, size <= accumulate.SMALL_SIZE


def _operands(outer: Outer) -> Hashable:
    left, right = outer.left, outer.right
    has_round_rows = (left.stride(1) % 16 == 0, right.stride(1) % 16 == 0)
    return left.dtype, left.shape[2], right.dtype, right.shape[2], has_round_rows, outer.shared is None


class SelfTestedBackend(TritonBackend):
    tests_itself = True

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._sound = _Verdicts(self)
        self._plain = TorchBackend(device)
        self._plain.workspace = self.workspace
        self.layers = _SelfTestedLayers(self.layers, self._sound)

    def _sound_for(self, variant: tuple, *arguments: object, route: Route = STORED) -> Backend:
        is_sound = self._sound.get(variant) or self._sound.judge(variant, *arguments, route=route)
        return cast(Backend, super()) if is_sound else self._plain

    def _may_clip(self, terms: Sequence[Term], route: Route, stability: float) -> bool:
        variant: tuple = (selftest.clipped_group, route)
        for term in terms:
            (use,) = term.uses
            variant += (term.shape, type(use), _operands(use) if isinstance(use, Outer) else use.values.dtype)
        return self._sound.get(variant) or self._sound.judge(variant, terms, stability, route=route)

    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        route = (Method.STORED, self.stores_by_cublas(gradient))
        variant = (selftest.stored_gradients, route, _operands(gradient), out.dtype)
        return self._sound_for(variant, gradient, out, route=route).record_gradients(gradient, out)

    def squares(self, values: Tensor) -> Tensor:
        variant = (selftest.squares, _records(values))
        return self._sound_for(variant, values).squares(values)

    def settle(self, clip: Clip, group: int, records: slice, squares: Tensor) -> None:
        variant = (selftest.factors,)
        self._sound_for(variant, clip.stability).settle(clip, group, records, squares)

    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        variant = (selftest.scaled_sum, _records(gradients))
        self._sound_for(variant, gradients).add_scaled(total, gradients, factors)

    def recomputed(self, gradient: Outer) -> Measured:
        variant = (selftest.measured_weight, Method.RECOMPUTED, _operands(gradient))
        return self._sound_for(variant, gradient, None, route=(Method.RECOMPUTED, False)).recomputed(gradient)

    def by_gram(self, gradient: Outer, rows: Rows | None) -> Measured:
        variant = (selftest.measured_weight, Method.GRAM, _operands(gradient), rows is None)
        backend = self._sound_for(variant, gradient, rows, route=(Method.GRAM, False))
        if backend is not self._plain or self._plain.has_exact_products():
            return backend.by_gram(gradient, rows)
        shape = torch.Size((gradient.left.shape[2], gradient.right.shape[2]))
        uses: list[Gradient] = [gradient] if rows is None else [gradient, rows]
        return measure(self._plain.using(Method.STORED), shape, uses, must_keep=True)

    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        variant = (selftest.cross_entropy, logits.dtype, logits.shape[1], logits.stride(0), scale, cap)
        return self._sound_for(variant, logits, scale, cap).cross_entropy(logits, labels, weights, scale, cap)


class _SelfTestedLayers(Layers):
    """Triton's layers where they are sound, and otherwise PyTorch's."""

    def __init__(self, triton: Layers, sound: _Verdicts) -> None:
        self._triton, self._sound = triton, sound

    def _sound_for(self, variant: tuple, *arguments: object) -> Layers:
        return self._triton if self._sound.get(variant) or self._sound.judge(variant, *arguments) else Layers()

    def norm(self, x: Tensor, weight: Tensor, bias: Tensor | None, form: NormForm, dtype: torch.dtype) -> Tensor:
        variant = (selftest.norm, x.dtype, x.shape[-1], weight.dtype, bias is None or bias.dtype, form.centred, dtype)
        return self._sound_for(variant, x, weight, bias, form, dtype).norm(x, weight, bias, form, dtype)

    def norm_backward(
        self, x: Tensor, dy: Tensor, weight: Tensor, form: NormForm, records: int, for_weight: bool, for_bias: bool
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        needed = (for_weight, for_bias)
        variant = (selftest.norm_backward, x.dtype, x.shape[-1], dy.dtype, weight.dtype, form.centred, needed)
        return self._sound_for(variant, x, dy, weight, form, *needed).norm_backward(
            x, dy, weight, form, records, *needed
        )

    def rotate(self, q: Tensor, k: Tensor, cos: Tensor, sin: Tensor, out: tuple[Tensor, Tensor], back: bool) -> None:
        dtypes = (q.dtype, k.dtype, cos.dtype, sin.dtype, out[0].dtype, out[1].dtype)
        # Only with such a width can a new length change which strides are round.
        strides = q.shape[3] % 16 and tuple(step % 16 == 0 for x in (q, k, *out) for step in x.stride())
        variant = (selftest.rotation, dtypes, q.shape[1], k.shape[1], q.shape[3], strides, back)
        self._sound_for(variant, q, k, cos, sin, out, back).rotate(q, k, cos, sin, out, back)

    def gated(self, gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
        variant = (selftest.gated, activation, gate.dtype, gate.shape[-1])
        return self._sound_for(variant, activation, gate, up).gated(gate, up, activation)

    def gated_backward(self, gate: Tensor, up: Tensor, dy: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
        variant = (selftest.gated, activation, gate.dtype, gate.shape[-1], dy.dtype)
        return self._sound_for(variant, activation, gate, up, dy).gated_backward(gate, up, dy, activation)
