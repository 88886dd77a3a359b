"""The list: the code through which records may pass in padded batches, and the settings that take it off.

Each family's file has been read for anything that joins the rows of a batch or depends on its padded length.
`tests/batching/test_listed.py` compares each with one record at a time. All other code is vectorised.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import nn

from .. import compat
from ..clipping.rules import has_registered_rule
from ..core import origins

# By their folders in transformers. Siglip is Gemma 3's vision tower, which only records that go alone reach.
FAMILIES = """
    gpt2 gptj gpt_neox opt bloom falcon cohere llama mistral mixtral smollm3 granite gpt_oss phi phi3 olmo olmo2 olmo3
    qwen2 qwen2_moe qwen3 qwen3_moe gemma gemma2 gemma3 siglip
    bert roberta xlm_roberta distilbert albert electra deberta deberta_v2 modernbert mpnet
    t5 mt5 bart mbart vit
""".split()  # noqa: SIM905
# Every class that these files define is listed.
_FILES = {
    *(f"transformers.models.{family}.modeling_{family}" for family in FAMILIES),
    *("transformers.activations", "transformers.pytorch_utils", "peft.peft_model", "peft.tuners.lora.model"),
    *("torch.nn.modules.container", "torch.nn.modules.linear", "torch.nn.modules.loss"),
}
# Single classes that are listed, by the package that they lie in.
_CLASSES = {
    "torch.nn": "Embedding LayerNorm RMSNorm Dropout Conv1d Conv2d GELU SiLU ReLU Tanh Sigmoid",
    "peft.tuners.lora": "Linear Linear4bit Linear8bitLt",
    "peft.utils": "ModulesToSaveWrapper",
    "bitsandbytes.nn": "Linear4bit Linear8bitLt",
}
# Of those files: heads that pool over the padding, or want as many end tokens in every row.
_LEFT_OUT = ("SequenceSummary", "T5ClassificationHead", "BartClassificationHead")
_CLAMP_IN_FLOAT16 = ("T5Block", "BartEncoderLayer")  # they clamp every row, if any one overflows


class Reason(NamedTuple):
    """Why a slower path runs, and what would make it faster."""

    why: str
    remedy: str = ""
    is_random_per_pass: bool = False  # as LayerDrop is: processes that share a model would choose differently
    needs_own_loss: bool = False  # the task's usual loss would not give the model's gradient


def why_unlisted(model: nn.Module, autocast: torch.dtype | None, is_vouched: bool) -> Reason | None:
    """Why the model may not take padded batches, or None if its library classes and settings are all on the list.

    Of several reasons, it is the one that most restricts the other paths. Foreign code is judged in `permission.py`. If
    the user has vouched for it (`is_vouched`), it may use any of torch's layers.
    """
    is_half = torch.float16 in {autocast, *(parameter.dtype for parameter in model.parameters())}
    found = [
        reason._replace(why=f"'{name or type(module).__name__}' {reason.why}")
        for name, module in model.named_modules()
        for reason in (*_settings(module, is_half), *_unlisted_class(module, is_vouched))
    ]
    return max(found, key=lambda reason: (reason.is_random_per_pass, reason.needs_own_loss), default=None)


def _unlisted_class(module: nn.Module, is_vouched: bool) -> Iterator[Reason]:
    """A reason, if the module's class is not on the list. A foreign class is judged by its nearest library base."""
    kind = next(base for base in type(module).__mro__ if origins.is_library(base))
    home = kind.__module__
    name = kind.__name__
    is_named = any(home.startswith(place) and name in names.split() for place, names in _CLASSES.items())
    is_base = name in ("Module", "PreTrainedModel", "GradientCheckpointingLayer")  # of the user's own class
    is_listed = is_named or is_base or home in _FILES or (is_vouched and home.startswith("torch.nn."))
    if name.endswith(_LEFT_OUT) or not (is_listed or has_registered_rule(module)):
        yield Reason(f"is a {name}, which is not on the list for padded batches")


def _settings(module: nn.Module, is_half: bool) -> Iterator[Reason]:
    """A reason for each setting of the module that would make a record's result depend on its batch.

    A configuration may have been edited since its modules read it, so it can add a finding, and never remove one.
    """
    own = vars(module)
    settings = {**getattr(own.get("config"), "__dict__", {}), **own}
    rope_types = f"{own.get('rope_type', '')} {settings.get('rope_parameters', '')}"
    if "dynamic" in rope_types or "longrope" in rope_types:
        yield Reason("sets its RoPE frequencies by the longest record in a batch")
    for key, value in settings.items():
        if isinstance(value, int | float) and value > 0 and "layerdrop" in key.replace("_", "").lower():
            yield Reason("drops layers for a whole batch at once", f"A model loaded with {key}=0 would be faster", True)
    if settings.get("output_router_logits"):
        remedy = "Without output_router_logits it would be faster"
        yield Reason("adds a mixture-of-experts loss", remedy, needs_own_loss=True)
    if isinstance(module, nn.Embedding) and module.scale_grad_by_freq:
        yield Reason("scales its gradient by the tokens' frequencies", "Unset scale_grad_by_freq", needs_own_loss=True)
    if is_half and type(module).__name__.endswith(_CLAMP_IN_FLOAT16):
        yield Reason("clamps a whole batch if one record overflows float16", "bf16 would be faster")
    if own.get("lora_variant"):
        yield Reason("is a variant of LoRA that is not on the list for padded batches")
    if getattr(own.get("state"), "threshold", 0):  # LLM.int8
        yield Reason("finds its outliers over the whole batch", "4 bits, or llm_int8_threshold=0, would be faster")
    if isinstance(module, compat.BatchNorm) and not module.track_running_stats:
        yield Reason("normalises over the batch", "GroupNorm or LayerNorm would be faster")
    if any("neftune" in getattr(hook, "__name__", "") for hook in compat.hooks_of(module)):
        yield Reason("scales NEFTune's noise by the batch's length", "Without neftune_noise_alpha it would be faster")
