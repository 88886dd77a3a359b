"""Keeps attention from stalling a GPU's queue: cuDNN plans for few shapes, and no mask is read back from the device."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, masking_utils

from ..clipping.batches import MicroBatch
from ..clipping.host_copies import on_host
from ..clipping.patching import replaced
from ..clipping.records import is_all_set
from ..clipping.rules.call import Forward

# cuDNN has the fastest attention on an H100, but builds a plan for each new shape, which can take a second. So it gets
# only the multiples of this length, such as the blocks of pre-training. Its gain on shorter records is small anyway.
_CUDNN_TOKENS = 512
_TOKEN_FIELDS = ("input_ids", "decoder_input_ids", "labels")


@contextlib.contextmanager
def without_stalls(runs_users_code: bool, batch: MicroBatch) -> Iterator[None]:
    """Around a pass over `batch`, which is on its device."""
    if batch.weights.is_cpu and not batch.form:
        yield
        return
    parts = batch.alone or [batch.inputs]
    tokens = [part[key] for part in parts for key in _TOKEN_FIELDS if getattr(part.get(key), "ndim", 0) > 1]
    is_round = "input_ids" in parts[0] and all(value.shape[-1] % _CUDNN_TOKENS == 0 for value in tokens)
    # A library's model that is given no positions counts from zero.
    counts_from_zero = not runs_users_code and not any("position_ids" in part for part in parts)
    with contextlib.nullcontext() if is_round else without_cudnn(), _masks_unread(counts_from_zero):
        yield


@contextlib.contextmanager
def without_cudnn() -> Iterator[None]:
    """Attention takes another of PyTorch's kernels, unless the user has turned off the one that serves any input."""
    cuda = torch.backends.cuda
    was_enabled = cuda.cudnn_sdp_enabled()
    cuda.enable_cudnn_sdp(was_enabled and not cuda.math_sdp_enabled())
    try:
        yield
    finally:
        cuda.enable_cudnn_sdp(was_enabled)


@contextlib.contextmanager
def _masks_unread(counts_from_zero: bool) -> Iterator[None]:
    """transformers reads a mask to see if it is full, and positions to see if they restart, so as to leave a mask out.

    Here it gets those answers from the host. Where the host does not know, it builds the mask, which is always right.
    """
    with (
        replaced(masking_utils, is_tracing=_is_unreadable, _preprocess_mask_arguments=_without_a_full_mask),
        replaced(masking_utils, find_packed_sequence_indices=partial(_documents, counts_from_zero)),
        replaced(PreTrainedModel, warn_if_padding_and_no_attention_mask=lambda *_, **__: None),  # it reads the tokens
    ):
        yield


def _is_unreadable(is_tracing: Forward, value: object = None) -> bool:
    return (isinstance(value, Tensor) and not value.is_cpu) or is_tracing(value)


def _without_a_full_mask(
    preprocess: Forward, config: object, embeds: Tensor, mask: Any, *args: Any, **kwargs: Any
) -> Any:
    result = preprocess(config, embeds, mask, *args, **kwargs)
    is_final, _, *rest = result
    if is_final or not isinstance(mask, Tensor) or mask.ndim != 2 or not on_host(mask).is_cpu:
        return result
    covers_the_keys = mask.shape[1] >= max(rest[1:3])  # their number is one of these two, depending on the release
    return (is_final, None, *rest) if covers_the_keys and is_all_set(on_host(mask)) else result


def _documents(counts_from_zero: bool, find_documents: Forward, positions: Tensor) -> Tensor | None:
    """Which packed document each token belongs to, or None if every row is one document."""
    known = on_host(positions)
    if counts_from_zero or (known.is_cpu and is_all_set(known.diff() == 1)):
        return None
    return find_documents(positions)
