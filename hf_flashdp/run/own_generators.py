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
            elif type(value) in (random.Random, np.random.RandomState):
                value.seed(random.getrandbits(32 if type(value) is np.random.RandomState else 256))
            elif type(value) is np.random.Generator:
                value.bit_generator.state = type(value.bit_generator)(random.getrandbits(256)).state


def rekey_if_seeded(device: torch.device) -> None:
    """Give the global generators a new secret key if a pass in a step has called `torch.manual_seed`.

    The next record must not go on from that seed.
    """
    if torch.initial_seed() != randomness.KEYED:
        randomness.key_generators(os.urandom(32), device)
