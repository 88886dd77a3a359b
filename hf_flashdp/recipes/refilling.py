"""Sampling with a batch that stays full: when a text ends, another prompt takes its place.

`generate` runs every row of a batch until the longest has ended, and copies its whole cache for each token. Here each
row has a slot in a cache of fixed size, and its own position in it.
"""

import inspect
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import DynamicCache, PreTrainedModel
from transformers.cache_utils import DynamicLayer

# These take their positions from `position_ids` alone. A test compares each with `generate`.
MODEL_TYPES = ("gpt2", "gpt_neox", "llama", "olmo2", "opt", "phi", "qwen2", "qwen3")
# The model's own generation settings that the sampling keys replace. Only `generate` knows the others.
_REPLACED = {"bos_token_id", "eos_token_id", "pad_token_id", "transformers_version", "_from_model_config", "use_cache"}
_REPLACED |= {"do_sample", "temperature", "top_k", "top_p", "repetition_penalty", "max_length", "max_new_tokens"}


def suits(model: PreTrainedModel) -> bool:
    """Whether the model sees one cached key for each earlier token, and nothing else."""
    adapters = getattr(model, "peft_config", {}).values()
    settings = [name for name, value in model.generation_config.to_diff_dict().items() if value]
    return (
        model.config.model_type in MODEL_TYPES
        and all(type(layer) is DynamicLayer for layer in DynamicCache(config=model.config).layers)
        and all(each.peft_type == "LORA" and not each.alora_invocation_tokens for each in adapters)
        and _REPLACED.issuperset(settings)
    )


@dataclass
class _Row:
    """A text that is being written."""

    index: int  # of its prompt
    tokens: list[int]


class _Slots(DynamicLayer):
    """One layer's keys and values. The first slots are in use, and each gets its next key at its own position."""

    positions: Tensor

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        rows, width = len(keys), self.get_seq_length() + 1
        self.keys[range(rows), :, self.positions] = keys[:, :, 0]
        self.values[range(rows), :, self.positions] = values[:, :, 0]
        return self.keys[:rows, :, :width], self.values[:rows, :, :width]

    def get_seq_length(self) -> int:
        return int(self.positions.max())


@torch.no_grad()
def continuations(
    model: PreTrainedModel,
    prompts: Sequence[list[int]],
    rooms: Sequence[int],
    ends: Collection[int],
    batch_size: int,
    choose: Callable[[Tensor], Tensor],
) -> Iterator[tuple[int, list[int]]]:
    """Each prompt's index and its new tokens, as each ends: before one of `ends`, or when it has filled its room.

    `choose` takes the logits of a batch, and gives each row's next token.
    """
    waiting = (_Row(index, list(prompt)) for index, prompt in enumerate(prompts))
    length = max(len(prompt) + room for prompt, room in zip(prompts, rooms, strict=True))
    cache = DynamicCache(config=model.config)
    cache.layers = [_Slots() for _ in cache.layers]
    rows: list[_Row] = []
    while True:
        free = batch_size - len(rows)
        # Prompts are read a few at a time: a pass for each would cost more than the empty slots do.
        if 8 * free >= batch_size and (joining := list(itertools.islice(waiting, free))):
            _read_prompts(model, cache, joining, len(rows), length)
            rows += joining
        if not rows:
            return
        for row, token in zip(rows, choose(_next_logits(model, cache, rows)).tolist(), strict=True):
            row.tokens.append(token)
        for slot, row in reversed(list(enumerate(rows))):
            new = row.tokens[len(prompts[row.index]) :]
            if new[-1] in ends or len(new) == rooms[row.index]:
                yield row.index, new[:-1] if new[-1] in ends else new
                rows[slot] = rows[-1]  # the last row moves into the gap
                used = len(rows.pop().tokens)
                for stored in (each for layer in cache.layers for each in (layer.keys, layer.values)):
                    stored[slot, :, :used] = stored[len(rows), :, :used]


def _read_prompts(model: PreTrainedModel, cache: DynamicCache, rows: Sequence[_Row], first: int, length: int) -> None:
    """Fills the slots from `first` on. The padding follows each prompt, which does not see it, and is overwritten."""
    ids = pad_sequence([torch.tensor(row.tokens) for row in rows], batch_first=True).to(model.device)
    read = DynamicCache(config=model.config)
    _last_logits(model, read, input_ids=ids, attention_mask=torch.ones_like(ids))
    for (slots, layer), name in itertools.product(zip(cache.layers, read.layers, strict=True), ("keys", "values")):
        new = getattr(layer, name)
        if getattr(slots, name) is None:  # the first batch is the largest
            setattr(slots, name, new.new_zeros(*new.shape[:2], length, new.shape[3]))
        getattr(slots, name)[first : first + len(rows), :, : ids.shape[1]] = new


def _next_logits(model: PreTrainedModel, cache: DynamicCache, rows: Sequence[_Row]) -> Tensor:
    positions = torch.tensor([len(row.tokens) - 1 for row in rows], device=model.device)
    for layer in cache.layers:
        layer.positions = positions
    return _last_logits(
        model,
        cache,
        input_ids=torch.tensor([row.tokens[-1:] for row in rows], device=model.device),
        attention_mask=(torch.arange(int(positions.max()) + 1, device=model.device) <= positions[:, None]).long(),
        position_ids=positions[:, None],
    )


def _last_logits(model: PreTrainedModel, cache: DynamicCache, **inputs: Tensor) -> Tensor:
    """Later releases of transformers call `past_key_values` `cache`."""
    key = "cache" if "cache" in inspect.signature(model.get_decoder().forward).parameters else "past_key_values"
    return model(**inputs, **{key: cache}, use_cache=True, logits_to_keep=1).logits[:, -1].float()
