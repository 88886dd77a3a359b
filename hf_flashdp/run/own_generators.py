"""Random numbers that the user's model seeds itself. On a known seed, one record would shift the others' draws."""

import os
import random

import numpy as np
import torch
from torch import nn

from ..core import randomness


def reseed_attributes(model: nn.Module) -> None:
    """Key each generator that a module holds from Python's global one, which in a step is secret."""
    for module in model.modules():
        for value in vars(module).values():
            if type(value) is torch.Generator:
                value.manual_seed(random.getrandbits(63))
            elif type(value) is random.Random:
                value.seed(random.getrandbits(256))
            elif type(value) is np.random.RandomState:
                value.seed(np.frombuffer(random.randbytes(32), np.uint32))
            elif type(value) is np.random.Generator:
                value.bit_generator.state = type(value.bit_generator)(random.getrandbits(256)).state


def rekey_globals(device: torch.device) -> None:
    """Make the global generators secret again after a pass of the user's code, which may have seeded them.

    torch's tells whether it was seeded. Python's and NumPy's do not, so they always get a new key from torch's.
    """
    if torch.initial_seed() != randomness.KEYED:
        randomness.key_generators(os.urandom(32), device)
    words = torch.randint(2**32, (2, 8), device="cpu").numpy()
    random.seed(words[0].tobytes())
    np.random.seed(words[1])
