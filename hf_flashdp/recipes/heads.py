"""A classifier's new head: what it reads, and how it is trained alone."""

import copy
import re

import torch
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from .tasks import TASKS

HEAD_ALONE = "none"  # as lora_target_modules
# In a layer of theirs, the linear modules are in this order: query, key, value, attention's output, feed-forward.
_FAMILIES = ("bert", "roberta", "xlm-roberta", "distilbert")
_GAIN = 64.0  # of the mean, over the token's own state that the residual connection adds to it


def can_read_the_mean(task: str, config: PreTrainedConfig, checkpoint: str | None, is_sharded: bool) -> bool:
    """Only a new head on a trained encoder. A sharded run saves no weights beside an adapter, as this would need."""
    is_new = task == "classification" and not TASKS[task].was_learnt_by(config)
    return bool(checkpoint) and is_new and config.model_type in _FAMILIES and not is_sharded


@torch.no_grad()
def read_the_mean(model: PreTrainedModel) -> None:
    """Make the head read the mean of the tokens, which tells more than the first token that it is built to read.

    One more layer attends equally to all tokens and does nothing else. So the model stays a stock one, and loads
    without this package.
    """
    layers = next(module for module in model.modules() if isinstance(module, nn.ModuleList))
    layers.append(added := copy.deepcopy(layers[-1], {id(model.config): model.config}))
    model.config.num_hidden_layers += 1
    for module in added.modules():
        if isinstance(module, nn.LayerNorm):
            module.reset_parameters()
    query, key, value, output, *feed_forward = _linear_layers(added)
    pooler = _linear_layers(model, "pooler|classifier")[0]  # it lies between the first token and the last layer
    gains = {value: 1.0, output: _GAIN, pooler: 1.0}
    for layer in (query, key, value, output, *feed_forward, pooler):
        # New parameters, so that they are saved beside an adapter as weights that its base lacks.
        layer.weight = nn.Parameter(gains.get(layer, 0.0) * nn.init.eye_(torch.empty_like(layer.weight)))
        layer.bias = nn.Parameter(torch.zeros_like(layer.bias))


def train_last_layer(model: nn.Module) -> None:
    """Freeze all but the layer that gives the classes' scores, and any LoRA adapters."""
    for name, weight in model.named_parameters():
        weight.requires_grad_(".lora_" in name)
    _linear_layers(model, "classifier|score|classification_head")[-1].requires_grad_(True)


def _linear_layers(model: nn.Module, pattern: str = "") -> list[nn.Linear]:
    return [each for name, each in model.named_modules() if isinstance(each, nn.Linear) and re.search(pattern, name)]
