"""Pretrained models on real records, from a folder that holds e2e/trainset.csv and wikitext-2-raw/wiki.valid.raw."""

import csv
import random
from dataclasses import dataclass
from pathlib import Path

import torch
import transformers

from .workloads import Records, Shape

FILES = ("e2e/trainset.csv", "wikitext-2-raw/wiki.valid.raw")
_AUTO = {
    "text": transformers.AutoModelForCausalLM,
    "E2E rows": transformers.AutoModelForCausalLM,
    "token classification": transformers.AutoModelForTokenClassification,
    "masked LM": transformers.AutoModelForMaskedLM,
    "E2E generation": transformers.AutoModelForSeq2SeqLM,
}


@dataclass(frozen=True)
class Pretrained(Shape):
    model: str  # on the Hub
    task: str
    micro_batch: int
    accumulation: int
    length: int | None = None  # of a record of text, or the most for a masked one
    dropout: bool = True  # the model's own, or none
    data: Path = Path("data")
    layers: int | None = None  # fewer than the model's own, for a run at reduced size
    precision = "fp32"

    def __str__(self):
        model = self.model.split("/")[-1] + (f" ({self.layers} layers)" if self.layers else "")
        task = self.task + (f", T={self.length}" if self.length else "")
        return f"{model}, {task}, {self.micro_batch}×{self.accumulation}{'' if self.dropout else ', no dropout'}"

    def build(self):
        config = transformers.AutoConfig.from_pretrained(self.model, use_cache=False)
        if not self.dropout:
            config.update({name: 0.0 for name in config.to_dict() if name.endswith(("dropout", "pdrop"))})
        if self.layers:
            config.num_hidden_layers = config.num_decoder_layers = self.layers
        torch.manual_seed(0)
        return _AUTO[self.task].from_pretrained(self.model, config=config, dtype=torch.float32)

    def collator(self):
        tokenizer = self._tokenizer()
        if self.task == "masked LM":
            return transformers.DataCollatorForLanguageModeling(tokenizer)
        if self.task == "token classification":
            return transformers.DataCollatorForTokenClassification(tokenizer)
        return None if self.task == "text" else transformers.DataCollatorForSeq2Seq(tokenizer)

    def records(self, replicas=1):
        """Exactly one batch, so that with q = 1 every contender processes the same records in every step."""
        tokenizer, count = self._tokenizer(), self.micro_batch * self.accumulation * replicas
        if self.task in ("text", "masked LM"):
            lines = [line for line in (self.data / FILES[1]).read_text("utf-8").splitlines() if len(line.split()) > 12]
            if self.task == "masked LM":
                chosen = random.Random(0).sample(lines, count)
                return [dict(tokenizer(line, truncation=True, max_length=self.length)) for line in chosen]
            ids = [token for row in tokenizer(lines[: count * self.length // 12 + 1])["input_ids"] for token in row]
            return Records(torch.tensor(ids[: count * self.length]).view(count, self.length))
        with (self.data / FILES[0]).open(encoding="utf-8", newline="") as file:
            rows = random.Random(0).sample(list(csv.DictReader(file)), count)
        return [self._from_row(tokenizer, row["mr"], row["ref"]) for row in rows]

    def _from_row(self, tokenizer, facts, sentence):
        if self.task == "E2E generation":
            return dict(tokenizer(facts, text_target=sentence))
        if self.task == "token classification":  # does this token of the sentence come from the facts?
            known, record = set(tokenizer(facts)["input_ids"]), dict(tokenizer(sentence))
            return record | {"labels": [-100, *(int(token in known) for token in record["input_ids"][1:-1]), -100]}
        prompt, completion = (tokenizer(text)["input_ids"] for text in (facts, f" {sentence}{tokenizer.eos_token}"))
        return {"input_ids": prompt + completion, "labels": [-100] * len(prompt) + completion}

    def _tokenizer(self):
        tokenizer = transformers.AutoTokenizer.from_pretrained(self.model)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return tokenizer
