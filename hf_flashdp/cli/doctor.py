"""`hf-flashdp doctor`."""

import importlib.metadata
import platform
from collections.abc import Sequence

import torch

from flashdp_kernels import select_backend
from flashdp_kernels.selftest import self_test

from ..recipes.parsing import Parser

_PACKAGES = ("hf_flashdp", "torch", "triton", "transformers", "accelerate", "datasets", "prv-accountant", "peft", "trl")


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="hf-flashdp doctor", description="Print versions and devices, and test the back end.")
    parser.add_argument("--dp_backend", choices=("auto", "triton", "torch"), default="auto")
    name = parser.parse_args(argv).dp_backend
    print(f"{'python':15}{platform.python_version()} on {platform.platform()}")
    for package in _PACKAGES:
        try:
            print(f"{package:15}{importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            print(f"{package:15}not installed")
    failed = False
    for device, description in _devices().items():
        print(f"{'device':15}{device} ({description})")
        backend = select_backend(name, device)
        failure = self_test(backend) or "; ".join(map(": ".join, backend.failures.items()))
        native = backend.product_dtype(torch.bfloat16) == torch.bfloat16
        print(f"{'back end':15}{backend.name}, multiplying bf16 matrices in {'bf16' if native else 'fp32'}")
        print(f"{'self-test':15}{f'FAILED: {failure}' if failure else 'passed'}")
        failed |= bool(failure)
    return int(failed)


def _devices() -> dict[torch.device, str]:
    """Those that Trainer would use."""
    if count := torch.cuda.device_count():
        return {torch.device("cuda", index): torch.cuda.get_device_name(index) for index in range(count)}
    if torch.backends.mps.is_available():
        return {torch.device("mps"): "Apple's Metal Performance Shaders"}
    return {torch.device("cpu"): f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"}
