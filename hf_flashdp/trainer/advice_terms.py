"""What the advice before the first step needs to know of Trainer's arguments and optimizer."""

from typing import Any

from torch.optim import Optimizer
from transformers import TrainingArguments


def known_from(args: TrainingArguments, optimizer: Optimizer | None = None) -> dict[str, Any]:
    """Return the keywords for `run/advising.py`. Without an optimizer, assume the one that `args` would make."""
    name = args.optim
    rate = args.learning_rate
    if optimizer is not None:
        inner = getattr(optimizer, "optimizer", optimizer)  # accelerate wraps it
        name = type(inner).__name__.lower()
        rate = max(float(group.get("initial_lr", group["lr"]) or 0) for group in inner.param_groups)
    return {
        "adam_rate": rate if "adam" in name else None,
        "has_max_steps": args.max_steps > 0,
        "is_quiet": args.log_level in ("error", "critical"),
    }
