"""What this machine's CPU offers."""

import functools
from collections.abc import Mapping

import torch


@functools.cache
def capabilities() -> Mapping[str, object]:
    """The CPU's name and instruction sets. torch tells them from 2.11 on: before, no CPU gets special treatment."""
    return getattr(torch.cpu, "get_capabilities", dict)()
