"""Differentially private training of language models with Hugging Face's Trainer."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .arguments import PrivacyArguments
    from .clipping.rules import register_rule
    from .core.accounting import epsilon_spent, noise_multiplier_for
    from .run.private_run import PrivateRun
    from .synthetic.synthesis import synthesize
    from .trainer import DPTrainer
    from .trainer.callback import DPCallback
    from .trainer.dpo import DPDPOTrainer
    from .trainer.factory import make_private
    from .trainer.recommending import recommended_settings
    from .trainer.seq2seq import DPSeq2SeqTrainer
    from .trainer.sft import DPSFTTrainer

__version__ = "0.2.0"

__all__ = [
    "DPCallback",
    "DPDPOTrainer",
    "DPSFTTrainer",
    "DPSeq2SeqTrainer",
    "DPTrainer",
    "PrivacyArguments",
    "PrivateRun",
    "epsilon_spent",
    "make_private",
    "noise_multiplier_for",
    "recommended_settings",
    "register_rule",
    "synthesize",
]

# Imported on first use, so that accounting does not wait for torch, and TRL stays optional.
_HOMES = {
    "DPCallback": "trainer.callback",
    "DPDPOTrainer": "trainer.dpo",
    "DPSFTTrainer": "trainer.sft",
    "DPSeq2SeqTrainer": "trainer.seq2seq",
    "DPTrainer": "trainer",
    "PrivacyArguments": "arguments",
    "PrivateRun": "run.private_run",
    "epsilon_spent": "core.accounting",
    "make_private": "trainer.factory",
    "noise_multiplier_for": "core.accounting",
    "recommended_settings": "trainer.recommending",
    "register_rule": "clipping.rules",
    "synthesize": "synthetic.synthesis",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
