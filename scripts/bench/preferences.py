"""DPO with LoRA on short pairs, by TRL's trainer and by ours. The weights and the words are random."""

import random
from dataclasses import dataclass

import tokenizers
import torch
import transformers

from .workloads import Shape

_SMOLLM2_135M = {
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
    "vocab_size": 49152,
    "tie_word_embeddings": True,
}
_WORDS = [f"w{index}" for index in range(1000)]


@dataclass(frozen=True)
class Preferences(Shape):
    """There is exactly one batch of pairs, so that with q = 1 every step processes all of them."""

    micro_batch: int = 8
    accumulation: int = 2
    layers: int = 30
    precision: str = "fp32"

    def __str__(self):
        return f"DPO, LoRA on SmolLM2-135M's shape ({self.layers} layers), {self.micro_batch}×{self.accumulation} pairs"

    def build(self):
        torch.manual_seed(0)
        config = transformers.LlamaConfig(**_SMOLLM2_135M, num_hidden_layers=self.layers, use_cache=False)
        return transformers.LlamaForCausalLM(config)

    def records(self):
        from datasets import Dataset

        chance = random.Random(0)

        def text():
            return "".join(f" {word}" for word in chance.choices(_WORDS, k=chance.randint(12, 24)))

        count = self.micro_batch * self.accumulation
        return Dataset.from_list([{"prompt": text(), "chosen": text(), "rejected": text()} for _ in range(count)])


def _tokenizer():
    vocabulary = {word: index for index, word in enumerate(["<pad>", "<s>", "</s>", *_WORDS])}
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<pad>"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<pad>", eos_token="</s>")


def dpo(workload, folder, pacer, private):
    import peft
    import trl

    import hf_flashdp

    privacy = {"privacy_args": hf_flashdp.PrivacyArguments(noise_multiplier=1.0)} if private else {}
    (hf_flashdp.DPDPOTrainer if private else trl.DPOTrainer)(
        model=workload.build(),
        args=trl.DPOConfig(**workload.arguments(folder), gradient_checkpointing=False),
        train_dataset=workload.records(),
        processing_class=_tokenizer(),
        peft_config=peft.LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[pacer],
        **privacy,
    ).train()
