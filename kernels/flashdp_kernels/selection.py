"""Choosing a back end for a device."""

import functools
import importlib.util
import os
from collections.abc import Sequence

import torch

from . import selftest
from .backend import Backend
from .torch_backend import TorchBackend, aes_noise


def select_backend(name: str, device: torch.device) -> Backend:
    """The back end called `name`: "torch", "triton", or "auto" for Triton wherever it is fast.

    On a GPU, Triton's kernels test themselves. PyTorch does the work of those in the back end's `failures`.
    """
    has_triton = importlib.util.find_spec("triton") is not None
    if name == "torch" or (name == "auto" and not (has_triton and _is_real(device))):
        return TorchBackend(device)
    if not has_triton:
        raise ValueError("dp_backend='triton' needs Triton, which is not installed. Install it, or use 'torch'.")
    if device.type != "cuda" and not (device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"dp_backend='triton' needs a GPU, and the device is {device}. Use dp_backend='torch', or start "
            "Python with TRITON_INTERPRET=1 to run the kernels, slowly, in Triton's interpreter."
        )
    from .triton_backend import TritonBackend
    from .triton_backend.self_tested import SelfTestedBackend

    if not _is_real(device):
        return TritonBackend(device)
    backend = SelfTestedBackend(device) if name == "triton" or _triton_is_faster(device) else TorchBackend(device)
    backend.noise_source = functools.partial(_add_tested_noise, device, backend.failures)
    return backend


def _add_tested_noise(
    device: torch.device, failures: dict[str, str], tensors: Sequence[torch.Tensor], std: float, key: bytes
) -> None:
    """Like every kernel, the noise's is tested at its first use. That may be on no tensors."""
    from .triton_backend import chacha

    if failure := _noise_failure(device):
        failures["noise, which the CPU then makes, slowly"] = failure
    (aes_noise if failure else chacha).add_noise(tensors, std, key)


def _is_real(device: torch.device) -> bool:
    return device.type == "cuda"


def _triton_is_faster(device: torch.device) -> bool:
    """Before sm_80 the kernels get no tensor cores, and only the noise is Triton's."""
    return torch.cuda.get_device_capability(device) >= (8, 0)


@functools.cache
def _noise_failure(device: torch.device) -> str | None:
    from .triton_backend import TritonBackend

    backend = TritonBackend(device)
    return selftest.attempted(lambda: selftest.key_stream_failure(device) or selftest.noise_failure(backend))
