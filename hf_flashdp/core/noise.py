"""Gaussian noise from a secret key. Each back end in `flashdp_kernels` has a faster form, for the gradient."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .randomness import byte_stream

AddNoise = Callable[[Sequence[Tensor], float, bytes], None]


def add_noise(tensors: Sequence[Tensor], std: float, key: bytes) -> None:
    """Add independent N(0, std²) to every element. The noise is a function of `key`, so a key serves one call only.

    A value is a random sign times the normal quantile of a uniform number of 127 bits, so the tail reaches 13σ.
    """
    stream = byte_stream(key)
    for tensor in tensors:
        high, low = np.frombuffer(stream(16 * tensor.numel()), "<u8").reshape(2, -1)
        # The lowest bit is the sign. The other 127 make a tail probability in (0, ½).
        tail = (high + ((low >> 1) + 0.5) * 2.0**-63) * 2.0**-65
        normal = special.ndtri(tail.clip(max=np.nextafter(0.5, 0))) * np.where(low & 1, 1, -1)
        tensor += torch.from_numpy(std * normal).view(tensor.shape).to(tensor)
