"""The PyTorch back end: tuned for CPUs, and the fallback on any other device."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .. import onednn, processor
from ..backend import Backend, Method
from ..gradients import Measured, Outer, Rows, scaled
from ..gram import measure_by_gram
from ..layers import Layers
from . import aes_noise, cross_entropy

# What storing G_b, reading it for its norm and adding it costs, in fp32 FLOPs per element (measured on a Xeon).
_STORE_COST = 80
# The same for a G_b that no cache holds, such as a head's. Estimated: it crosses the memory bus five times or more.
_LARGE_STORE_COST, _LARGE_BYTES = 320, 2**25


class TorchBackend(Backend):
    name = "torch"
    layers = Layers()

    def __init__(self, device: torch.device, workspace_bytes: int | None = None, bf16_units: bool | None = None):
        super().__init__(device, workspace_bytes)
        self.noise_source = aes_noise.add_noise
        self.on_cpu = device.type == "cpu"
        self.bf16_units = _has_bf16_units(device) if bf16_units is None else bf16_units

    def product_dtype(self, dtype: torch.dtype) -> torch.dtype:
        # Without matrix units for a 16-bit type, widening the operands is several times faster than emulating it.
        native = self.bf16_units if dtype == torch.bfloat16 else not self.on_cpu
        return dtype if native else torch.float32

    def product(self, left: Tensor, right: Tensor, out: Tensor) -> Tensor:
        if not (self.on_cpu and onednn.serves(left, right)):
            return super().product(left, right, out)
        for operands in zip(left, right, out, strict=True):
            onednn.product(*operands)
        return out

    def stored_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return torch.float32

    def method(self, tokens: int, m: int, n: int, dtype: torch.dtype, must_keep: bool, is_tied: bool = False) -> Method:
        if self.fixed_method:
            return self.fixed_method
        is_large = 4 * m * n >= _LARGE_BYTES
        fallback, cost = Method.STORED, _LARGE_STORE_COST if is_large else _STORE_COST
        if must_keep and m * n > tokens * (m + n):
            fallback, cost = Method.RECOMPUTED, 2 * tokens + cost
        # On a GPU, the Gram method's many launches are repaid only by a large G_b.
        if not (self.on_cpu or is_large) or not self.has_exact_products():
            return fallback
        if self.product_dtype(dtype) != torch.float32:
            cost -= 3 * tokens // 2  # the Gram method gives up the matrix units
        fp64_cost = 2 if self.on_cpu else 32  # in fp32 FLOPs, as on a T4
        gram_cost = (2 * fp64_cost * tokens + 100) * tokens * (m + n)
        return Method.GRAM if gram_cost < cost * m * n else fallback

    def has_exact_products(self) -> bool:
        """The Gram bound needs fp64, and fp32 products that are not rounded to TF32 or bf16."""
        library = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(self.device.type)
        return library is not None and library.matmul.fp32_precision in ("none", "ieee")

    def record_gradients(self, gradient: Outer, out: Tensor) -> Tensor:
        dtype = self.product_dtype(gradient.left.dtype)
        return self.squares(self.product(gradient.left.to(dtype).mT, gradient.right.to(dtype), out))

    def add_scaled(self, total: Tensor, gradients: Tensor, factors: Tensor) -> None:
        if self.on_cpu and (total.numel() >= 2**15 or len(gradients) == 1):
            for gradient, factor in zip(gradients, factors.tolist(), strict=True):
                if factor:
                    total.add_(gradient, alpha=factor)
        else:  # element by element, since a matrix product may be allowed to round to TF32
            parts = scaled(gradients, factors)
            total += parts[0] if len(parts) == 1 else parts.sum(0)

    def recomputed(self, gradient: Outer) -> Measured:
        records, _, m = gradient.left.shape
        n = gradient.right.shape[2]
        step = self.chunk_size(m * n, torch.float32)

        def chunks() -> Iterator[tuple[slice, Tensor, Tensor]]:
            for start in range(0, records, step):
                chunk = slice(start, min(start + step, records))
                values = self.workspace.take("recomputed", (chunk.stop - start, m, n), torch.float32)
                yield chunk, values, self.record_gradients(gradient[chunk], values)

        def add_to(total: Tensor, factors: Tensor) -> None:
            for chunk, values, _ in chunks():
                self.add_scaled(total, values, factors[chunk])

        return Measured(torch.cat([squares for _, _, squares in chunks()]), add_to)

    def by_gram(self, gradient: Outer, rows: Rows | None) -> Measured:
        return measure_by_gram(gradient, rows)

    def cross_entropy(self, logits: Tensor, labels: Tensor, weights: Tensor, scale: float, cap: float) -> Tensor:
        return cross_entropy.in_place(logits, labels, weights, scale, cap, self.workspace)


def _has_bf16_units(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type == "cpu":
        return any(processor.capabilities().get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))
    return True
