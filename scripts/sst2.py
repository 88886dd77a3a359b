"""Fine-tune an encoder on SST-2, privately or not, and print its accuracy on the development set.

It takes every flag of `TrainingArguments` and `PrivacyArguments`. Run the same command again to resume.
The recipe minilm_sst2 trains a private classifier without it. This script has what a recipe cannot say: a prompt, a
head that starts from two words, and training without privacy. docs/tuning.md has the commands behind our figures.
"""

import csv
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import torch
import transformers
from torch.nn.functional import cross_entropy, normalize
from transformers.modeling_outputs import SequenceClassifierOutput
from transformers.trainer_utils import get_last_checkpoint

from hf_flashdp import DPTrainer, PrivacyArguments

WORDS = (" terrible", " great")


class MeanPooled(transformers.BertForSequenceClassification):
    """A sentence encoder was trained for the mean of its tokens. The stock classifier reads only the first."""

    def __init__(self, config):
        super().__init__(config)
        self.bert.pooler = None
        self.accepts_loss_kwargs = False

    def embed(self, input_ids, attention_mask=None, position_ids=None, **_):
        hidden = self.bert(input_ids, attention_mask, position_ids=position_ids).last_hidden_state
        weights = (torch.ones_like(input_ids) if attention_mask is None else attention_mask)[..., None]
        return (hidden * weights).sum(1) / weights.sum(1)

    def forward(self, input_ids, attention_mask=None, labels=None, **others):
        logits = self.classifier(self.embed(input_ids, attention_mask, **others))
        return SequenceClassifierOutput(None if labels is None else cross_entropy(logits, labels), logits)

    @torch.no_grad()
    def start_head_from(self, phrases, scale):
        """It then classifies untrained, by which of the two phrases a sentence lies nearer to."""
        embeddings = self.embed(**phrases)
        self.classifier.weight.copy_(scale / 2 * normalize(embeddings - embeddings.mean(0)))
        self.classifier.bias.copy_(-self.classifier.weight @ embeddings.mean(0))


@dataclass
class Task:
    data: str = field(metadata={"help": "The folder with GLUE's train.tsv and dev.tsv."})
    model: str = "FacebookAI/roberta-base"
    prompt: bool = field(default=False, metadata={"help": "Fill in 'It was <mask>.' and add no new head."})
    mean_pooling: bool = field(default=False, metadata={"help": "For a sentence encoder of BERT's architecture."})
    head_scale: float = field(default=0.0, metadata={"help": "With mean_pooling: start the head from the two words."})
    trained: Literal["all", "no_embeddings", "bias", "lora", "nothing"] = "all"
    lora_rank: int = 8
    lora_modules: list[str] = field(default_factory=lambda: ["query", "value"])
    lora_top_layers: int | None = field(default=None, metadata={"help": "The backward pass skips the layers below."})
    dropout: float = 0.0
    without_privacy: bool = False

    def __post_init__(self):
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(self.model)
        self.words = [self.tokenizer.encode(word, add_special_tokens=False)[0] for word in WORDS]

    def records(self, split):
        with (Path(self.data) / f"{split}.tsv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
        ending = f" It was {self.tokenizer.mask_token}." if self.prompt else ""
        encoded = self.tokenizer([row["sentence"].strip() + ending for row in rows])["input_ids"]
        return [
            {"input_ids": ids, "labels": self._labels(ids, int(row["label"]))}
            for ids, row in zip(encoded, rows, strict=True)
        ]

    def _labels(self, ids, label):
        if not self.prompt:
            return label
        return [self.words[label] if token == self.tokenizer.mask_token_id else -100 for token in ids]

    def collator(self):
        if self.prompt:
            return transformers.DataCollatorForTokenClassification(self.tokenizer)
        return transformers.DataCollatorWithPadding(self.tokenizer)

    def build(self):
        kind = transformers.AutoModelForMaskedLM if self.prompt else transformers.AutoModelForSequenceClassification
        dropout = dict.fromkeys(("hidden_dropout_prob", "attention_probs_dropout_prob"), self.dropout)
        # On sentences this short, PyTorch's fused attention takes a third of a CPU's step in bf16.
        kind = MeanPooled if self.mean_pooling else kind
        model = kind.from_pretrained(self.model, attn_implementation="eager", **dropout)
        if self.head_scale:
            phrases = self.tokenizer([f"It was{word}." for word in WORDS], return_tensors="pt", padding=True)
            model.start_head_from(phrases, self.head_scale)
        if self.trained == "lora":
            return self._with_lora(model)
        if self.trained == "no_embeddings":
            model.base_model.embeddings.requires_grad_(False)
        if self.trained == "bias":
            for name, parameter in model.base_model.named_parameters():
                parameter.requires_grad_(name.endswith("bias"))
        return model

    def _with_lora(self, model):
        from peft import LoraConfig, get_peft_model

        depth = model.config.num_hidden_layers
        config = LoraConfig(
            task_type=None if self.prompt else "SEQ_CLS",
            r=self.lora_rank,
            lora_alpha=2 * self.lora_rank,
            target_modules=self.lora_modules,
            layers_to_transform=list(range(depth - (self.lora_top_layers or depth), depth)),
        )
        return get_peft_model(model, config)

    @torch.no_grad()
    def score(self, model):
        """Accuracy and loss on the development set, between the two classes alone."""
        records, logits, labels = sorted(self.records("dev"), key=lambda record: len(record["input_ids"])), [], []
        model.eval()
        for start in range(0, len(records), 32):
            batch = self.collator()(records[start : start + 32]).to(model.device)
            wanted = batch.pop("labels")
            if self.prompt:
                is_mask = wanted != -100  # the head is given that position alone, which saves a third of the time
                with model.get_output_embeddings().register_forward_pre_hook(lambda _, x, at=is_mask: x[0][at]):
                    found, wanted = model(**batch).logits[:, self.words], (wanted[is_mask] == self.words[1]).long()
            else:
                found = model(**batch).logits
            logits.append(found.float().cpu()), labels.append(wanted.cpu())
        logits, labels = torch.cat(logits), torch.cat(labels)
        return {
            "accuracy": (logits.argmax(1) == labels).float().mean().item(),
            "loss": cross_entropy(logits, labels).item(),
            **with_temperature(logits, labels),
        }


def with_temperature(logits, labels):
    """The loss on each half of the rows, with the logits divided by the temperature that suits the other half."""
    candidates, halves = torch.logspace(-1, 2, 121), (slice(0, None, 2), slice(1, None, 2))
    losses = torch.tensor([[cross_entropy(logits[half] / t, labels[half]) for t in candidates] for half in halves])
    best = losses.argmin(1)
    held_out = (losses[0, best[1]] + losses[1, best[0]]) / 2
    return {"temperature": candidates[best].mean().item(), "loss_at_temperature": held_out.item()}


def parse(argv=None):
    parser = transformers.HfArgumentParser((Task, transformers.TrainingArguments), description=__doc__)
    parser.set_defaults(output_dir="runs/sst2", save_steps=10, save_total_limit=1)
    task, args, rest = parser.parse_args_into_dataclasses(argv, return_remaining_strings=True)
    if task.without_privacy or task.trained == "nothing":
        if rest:
            parser.error(f"this run is not private, and has no use for {' '.join(rest)}")
        return task, args, None
    return task, args, transformers.HfArgumentParser(PrivacyArguments).parse_args_into_dataclasses(rest)[0]


def run(task, args, privacy):
    transformers.set_seed(args.seed)
    model = task.build()
    if task.trained == "nothing":
        return task.score(model.to(args.device))
    common = {"model": model, "args": args, "train_dataset": task.records("train"), "data_collator": task.collator()}
    trainer = DPTrainer(**common, privacy_args=privacy) if privacy else transformers.Trainer(**common)
    trainer.train(get_last_checkpoint(args.output_dir) if Path(args.output_dir).is_dir() else None)
    trainer.save_model()
    result = task.score(model) | {"trainable": trainer.get_num_trainable_parameters()}
    if privacy:
        report = trainer.privacy_report()
        print(report)
        result |= {"epsilon": report.total_epsilon, "delta": report.total_delta, "sigma": report.noise_multiplier}
    return result


if __name__ == "__main__":
    print(json.dumps(run(*parse()), indent=2))
