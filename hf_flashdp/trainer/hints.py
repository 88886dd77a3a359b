"""Settings that only ask for speed or memory. Each is turned off, and one line says what is done in its place.

A record is still one row, and B, q and the update are as without them.
"""

from typing import Any

from torch import nn

from .. import compat
from ..notices import say

_SORTED = "each draw is sorted by length, which leaves little padding"
_NOT_COMPILED = "per-record clipping cannot be traced, so the model runs as written, with hf_flashdp's own fusions"
_IN_THEIR_PLACE = {
    "packing": f"a record stays one row, and {_SORTED}. The batch now counts rows, so it may need raising",
    "padding_free": _SORTED,
    "group_by_length": _SORTED,
    "use_liger_kernel": "hf_flashdp's own kernels fuse the head, the norms and the feed-forward blocks",
    "torch_compile": _NOT_COMPILED,
    "auto_find_batch_size": "if memory runs out, the micro-batches are halved, and the batch size stays as it is",
    "activation_offloading": "activations stay on the device. gradient_checkpointing saves memory too",
    "precompute_ref_log_probs": "the reference model runs on each pair when it is drawn",
}
_LENGTH_SAMPLERS = ("group_by_length", "batch_rebalance")


def take(args: Any) -> bool:
    """Turn the hints off in `args`, which must be a copy of the user's. Return whether to shrink micro-batches."""
    shrinks = bool(getattr(args, "auto_find_batch_size", False))
    for name, instead in _IN_THEIR_PLACE.items():
        if getattr(args, name, False):
            setattr(args, name, False)
            say(f"{name} is taken as a hint: {instead}.")
    if getattr(args, "train_sampling_strategy", None) in _LENGTH_SAMPLERS:
        say(f"train_sampling_strategy='{args.train_sampling_strategy}' is taken as a hint: {_SORTED}.")
        args.train_sampling_strategy = "random"
    args.torch_compile_backend = args.torch_compile_mode = None
    return shrinks


def uncompiled(model: nn.Module | None) -> Any:
    """The model inside `torch.compile`'s wrapper. It has the same weights."""
    if type(model).__name__ != "OptimizedModule":
        return model
    compat.verify(compat.COMPILED)
    say(f"the model is compiled, which is taken as a hint: {_NOT_COMPILED}.")
    return model._orig_mod  # type: ignore[union-attr]


def note_collator(collator: object) -> None:
    if type(collator).__name__ == "DataCollatorWithFlattening" or getattr(collator, "padding_free", False):
        say(f"the flattening collator is taken as a hint: it gets one record at a time, and {_SORTED}.")
