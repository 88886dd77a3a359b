"""A quick comparison of a back end, on its device, with the PyTorch back end on the CPU, on made-up data."""

import math
import os

import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from torch import Tensor

from .backend import Backend
from .gradients import Outer
from .torch_backend import TorchBackend


def self_test(backend: Backend) -> str | None:
    """What is wrong with `backend`, or None."""
    reference = TorchBackend(torch.device("cpu"))
    for dtype, tolerance in ((torch.float32, 1e-4), (torch.float16, 2e-3), (torch.bfloat16, 1e-2)):
        for m, n in ((256, 144), (131, 77)):  # aligned shapes compile to other code than odd ones
            expected = _results(reference, dtype, m, n)
            for name, value in _results(backend, dtype, m, n).items():
                if not (value.cpu() - expected[name]).norm() <= tolerance * expected[name].norm():
                    return f"wrong {name} in {dtype}"
    return _noise_failure(backend)


def _results(backend: Backend, dtype: torch.dtype, m: int, n: int) -> dict[str, Tensor]:
    generator, device = torch.Generator().manual_seed(0), backend.device
    left, right = (torch.randn(3, 70, width, generator=generator).to(device, dtype) for width in (m, n))
    left[1, 5, 3] = math.nan
    factors = torch.tensor([0.5, 0.0, 2.0], device=device)
    stored = torch.empty(3, m, n, dtype=backend.stored_dtype(dtype), device=device)
    squares = backend.record_gradients(Outer(left, right), stored)
    again = backend.recomputed(Outer(left, right))
    total, total_again = torch.ones(2, m, n, device=device)
    backend.add_scaled(total, stored, factors)
    again.add_to(total_again, factors)
    logits, labels = left[0, :4].clone(), torch.arange(4, device=device)
    losses = backend.cross_entropy(logits, labels, torch.ones(4, device=device), 2.0, 5.0 * (m % 2))
    return {
        "norms": squares[::2],
        "recomputed norms": again.squared_norms[::2],
        "sums": total,
        "recomputed sums": total_again,
        "losses": losses,
        "logit gradients": logits.float(),
    }


def _noise_failure(backend: Backend) -> str | None:
    key, count = os.urandom(32), 2**16
    if backend.name == "triton":
        from .triton_backend.chacha import key_stream

        stream = key_stream(key, bytes(8), 0, backend.device)
        if stream != Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(bytes(len(stream))):
            return "wrong ChaCha20 key stream"
    noise = torch.ones(2, count, device=backend.device)
    backend.add_noise(list(noise), 3.0, key)
    first, second = (noise.cpu().double() - 1) / 3
    # Each statistic is held to 7 of its standard errors, so a sound generator fails once in 10¹¹ runs.
    errors = (first.mean(), (first.var() - 1) / 2**0.5, (first.pow(4).mean() - 3) / 96**0.5, (first * second).mean())
    if not all(abs(error) < 7 / count**0.5 for error in errors) or len(first.unique()) < 0.9 * count:
        return "the noise is not independent and Gaussian"
    return None
