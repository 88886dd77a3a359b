"""What the model takes a GPU and its host to cost. The peaks are NVIDIA's figures; all else is assumed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

# FLOP/s of the 80 GB SXM parts, without sparsity.
A100_PEAKS = {"16-bit": 312e12, "tf32": 156e12, "fp32": 19.5e12, "fp64": 9.7e12}
H100_PEAKS = {"16-bit": 989e12, "tf32": 495e12, "fp32": 67e12, "fp64": 34e12}

BANDWIDTH_SHARE = 0.8
UNALIGNED_SHARE = 0.3  # of a 16-bit product's speed, if its rows are not a multiple of 16 bytes apart
# The kernels that add short records' products keep two accumulators, and pause after each record. Until a GPU says
# otherwise, they get these shares of cuBLAS's speed, by the most tokens in a record. They are low estimates.
SHORT_RECORD_KERNELS = ("add_products_kernel", "clipped_products_kernel")
SHORT_RECORD_SHARES = {32: 0.22, 64: 0.35, math.inf: 0.50}
SMALLEST_KERNEL_SECONDS = 3e-6
LAUNCH_SECONDS = {"aten": 9e-6, "triton": 22e-6}  # on the host, with dispatch, autograd and allocation
PYTHON_CALL_SECONDS = 0.7e-6  # with the function's body and its views
WAIT_SECONDS = 10e-6  # on the host, after the device has finished
QUEUE_LENGTH = 1024  # the launches by which the host can run ahead


@dataclass(frozen=True)
class GPU:
    peaks: Mapping[str, float]
    bandwidth: float  # bytes/s
    processors: int  # a Triton grid with fewer programs gets that share of the device
    # The share of the peak that each kind of kernel reaches. "masked" is attention that cannot take the flash kernel.
    shares: Mapping[str, float]


GPUS = {
    "A100": GPU(A100_PEAKS, 2.039e12, 108, {"cublas": 0.72, "triton": 0.62, "flash": 0.45, "masked": 0.25}),
    "H100": GPU(H100_PEAKS, 3.35e12, 132, {"cublas": 0.65, "triton": 0.50, "flash": 0.28, "masked": 0.15}),
}
