"""Choosing a back end for a device."""

import functools
import importlib.util
import os
import warnings

import torch

from .backend import Backend
from .selftest import noise_failure, self_test
from .torch_backend import TorchBackend


def select_backend(name: str, device: torch.device) -> Backend:
    """The back end called `name`: "torch", "triton", or "auto" for Triton wherever it is fast and proves right."""
    if name == "torch":
        return TorchBackend(device)
    if name == "auto" and not _triton_is_faster(device):
        return _without_tensor_cores(device)
    if importlib.util.find_spec("triton") is None:
        raise ValueError("dp_backend='triton' needs Triton, which is not installed. Install it, or use 'torch'.")
    if device.type != "cuda" and not (device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"dp_backend='triton' needs a GPU, and the device is {device}. Use dp_backend='torch', or start "
            "Python with TRITON_INTERPRET=1 to run the kernels, slowly, in Triton's interpreter."
        )
    failure = _triton_failure(device) if _is_real(device) else None
    if failure is None:
        return _triton_backend(device)
    message = f"The Triton kernels failed their self-test on {device}: {failure}."
    if name == "triton":
        raise ValueError(f"{message} Use dp_backend='torch'.")
    warnings.warn(f"{message} Falling back to the PyTorch back end.", stacklevel=2)
    return TorchBackend(device)


def _without_tensor_cores(device: torch.device) -> Backend:
    """The PyTorch back end. On a GPU that Triton can compile for, its noise is made there."""
    backend = TorchBackend(device)
    if _is_real(device) and importlib.util.find_spec("triton") is not None:
        if failure := _noise_kernel_failure(device):
            warnings.warn(f"The noise kernel failed on {device}: {failure}. Noise is made on the CPU.", stacklevel=3)
        else:
            from .triton_backend import chacha

            backend.noise = chacha.add_noise
    return backend


def _is_real(device: torch.device) -> bool:
    return device.type == "cuda"


def _triton_is_faster(device: torch.device) -> bool:
    # Before sm_80 the kernels get no tensor cores.
    return (
        device.type == "cuda"
        and importlib.util.find_spec("triton") is not None
        and torch.cuda.get_device_capability(device) >= (8, 0)
    )


def _triton_backend(device: torch.device) -> Backend:
    from .triton_backend import TritonBackend

    return TritonBackend(device)


@functools.cache
def _triton_failure(device: torch.device) -> str | None:
    try:
        return self_test(_triton_backend(device))
    except Exception as error:  # a compiler or driver fault is a failed test too
        return f"{type(error).__name__}: {error}"


@functools.cache
def _noise_kernel_failure(device: torch.device) -> str | None:
    try:
        return noise_failure(_triton_backend(device))
    except Exception as error:
        return f"{type(error).__name__}: {error}"
