"""The secret from which sampling, noise and dropout take their randomness."""

import contextlib
import hashlib
import hmac
import os
import random
from collections.abc import Callable, Iterator
from typing import NoReturn

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

# torch's CPU generator state: a 24-byte header, then 624 Mersenne Twister words of 8 bytes each.
_TWISTER = slice(24, 24 + 624 * 8)
KEYED = 2**62 + 1  # what `torch.initial_seed` gives while the generators are keyed: a seed that nobody would choose


class Secret:
    """A master key that hands out independent keys. It cannot be printed or saved."""

    def __init__(self, key: bytes | None = None) -> None:
        self._key = os.urandom(32) if key is None else key

    @classmethod
    def from_seed(cls, insecure_seed: int | None) -> "Secret":
        """A secret from the operating system, or, given a seed, one that anybody with that seed can reproduce."""
        return cls(None if insecure_seed is None else hashlib.sha256(str(insecure_seed).encode()).digest())

    def key(self, *label: str | int) -> bytes:
        """The 32-byte key for this label, by HMAC-SHA256. It is unrelated to that of any other label."""
        return hmac.digest(self._key, "/".join(map(str, label)).encode(), "sha256")

    def __reduce__(self) -> NoReturn:
        raise TypeError("The key behind sampling and noise is never saved: whoever has it can remove the noise.")


def byte_stream(key: bytes) -> Callable[[int], bytes]:
    """A function that returns the next n bytes of AES-256-CTR under `key`."""
    cipher = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()
    return lambda count: cipher.update(bytes(count))


@contextlib.contextmanager
def forked_generators(key: bytes, device: torch.device | None = None) -> Iterator[None]:
    """Run with the global generators of torch, NumPy and Python keyed by `key`, and put their states back after.

    On a public seed, one added record would shift the other records' dropout masks in a known way, and the
    state saved in a checkpoint would show how many tokens were drawn.
    """
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        if device is not None and device.type != "cpu":
            module = torch.get_device_module(device)
            restore.callback(module.set_rng_state, module.get_rng_state(device), device)
        key_generators(key, device)
        yield


def key_generators(key: bytes, device: torch.device | None) -> None:
    """Set the global generators of Python, NumPy and torch, on the CPU and on `device`, from `key`."""
    stream = byte_stream(key)
    random.seed(stream(32))
    np.random.seed(np.frombuffer(stream(32), dtype=np.uint32))
    state = torch.Generator().manual_seed(KEYED).get_state()  # a seed would keep only 32 bits: fill the state
    state[_TWISTER] = torch.from_numpy(np.frombuffer(stream(624 * 4), np.uint32).astype(np.uint64).view(np.uint8))
    torch.set_rng_state(state)
    if device is not None and device.type != "cpu":
        seeded = torch.Generator(device).manual_seed(int.from_bytes(stream(8)))
        torch.get_device_module(device).set_rng_state(seeded.get_state(), device)
