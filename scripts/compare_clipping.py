"""Non-private training and every clipping mode on the E2E data: held-out loss and BLEU, with equal tuning.

python scripts/compare_clipping.py FOLDER    # it holds trainset.csv, devset.csv and testset_w_refs.csv

Each mode gets the same number of learning rates to try at the first ε. The one with the lowest loss on the
development split is used at every ε, and reported on the test split. The defaults are scaled down to a small CPU;
configs/gpt2_e2e.yaml is the full size.
Finished runs are kept in the output file, so an interrupted comparison goes on where it stopped.
"""

import argparse
import csv
import json
import random
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

import sacrebleu
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback, TrainingArguments

from bench.measure import machine
from bench.non_private import NonPrivateTrainer
from hf_flashdp import DPTrainer, PrivacyArguments
from hf_flashdp.data.corpus import collate

MODES = {
    "flat": {"clipping": "flat"},
    "per_layer": {},
    "adaptive": {"clipping": "adaptive"},
    "automatic": {"clipping_function": "automatic"},
}


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [(row["mr"] + "\n", row["ref"]) for row in csv.DictReader(file)]


class Pairs(torch.utils.data.Dataset):
    def __init__(self, pairs, tokenizer):
        self.pairs, self.tokenizer = pairs, tokenizer

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, index):
        prompt, completion = self.tokenizer(list(self.pairs[index]))["input_ids"]
        completion.append(self.tokenizer.eos_token_id)
        return {
            "input_ids": torch.tensor(prompt + completion),
            "labels": torch.tensor([-100] * len(prompt) + completion),
        }


@torch.no_grad()
def held_out_loss(model, dataset):
    """The mean over all completion tokens."""
    rows, total, count = sorted((dataset[i] for i in range(len(dataset))), key=lambda row: len(row["labels"])), 0.0, 0
    for start in range(0, len(rows), 16):
        batch = {key: value.to(model.device) for key, value in collate(rows[start : start + 16]).items()}
        labels = batch.pop("labels")[:, 1:]
        logits = model.lm_head(model.base_model(**batch)[0][:, :-1][labels != -100])
        total += torch.nn.functional.cross_entropy(logits, labels[labels != -100], reduction="sum").item()
        count += len(logits)
    return total / count


def bleu(model, tokenizer, pairs, count):
    """Greedy decoding of `count` prompts, each against all of its references."""
    references, outputs = defaultdict(list), []
    for prompt, completion in pairs:
        references[prompt].append(completion)
    prompts = sorted(random.Random(0).sample(sorted(references), min(count, len(references))), key=len)
    for start in range(0, len(prompts), 64):
        batch = tokenizer(prompts[start : start + 64], padding=True, return_tensors="pt").to(model.device)
        ids = model.generate(**batch, max_new_tokens=50, use_cache=True, pad_token_id=tokenizer.eos_token_id)
        outputs += tokenizer.batch_decode(ids[:, batch["input_ids"].shape[1] :], skip_special_tokens=True)
    most = max(len(references[prompt]) for prompt in prompts)
    streams = [[(references[prompt] + [None] * most)[index] for prompt in prompts] for index in range(most)]
    return sacrebleu.corpus_bleu([text.strip().split("\n")[0] for text in outputs], streams).score


def train(args, dataset, mode, epsilon, rate):
    model = AutoModelForCausalLM.from_pretrained(args.model)
    # One seed for all runs gives them the same draws and noise, so that differences are the modes' own.
    budget = {"target_epsilon": epsilon, **MODES[mode]} if epsilon else {"noise_multiplier": 0.0}
    privacy = PrivacyArguments(target_delta=1e-5, per_sample_max_grad_norm=0.1, insecure_seed=args.seed, **budget)
    settings = {"max_steps": args.steps, "learning_rate": rate, "lr_scheduler_type": "constant"}
    settings |= {"save_strategy": "no", "disable_tqdm": True}
    settings |= {"per_device_train_batch_size": 8, "gradient_accumulation_steps": args.batch_size // 8}
    with tempfile.TemporaryDirectory() as folder:
        trainer = (DPTrainer if epsilon else NonPrivateTrainer)(
            model, TrainingArguments(folder, **settings), collate, dataset, privacy_args=privacy
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return model.eval()


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2), ("test_loss", "bleu"), strict=True):
        for epsilon in sorted({result["epsilon"] for result in results} - {None}):
            shown = [result for result in results if result["epsilon"] == epsilon]
            axes.plot(
                [result["mode"] for result in shown], [result[key] for result in shown], "o", label=f"ε = {epsilon:g}"
            )
        axes.axhline(results[0][key], color="black", linewidth=0.8, label="non-private")
        axes.set_ylabel({"test_loss": "test loss (lower is better)", "bleu": "BLEU (sacrebleu)"}[key])
    axes.legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--epsilons", type=float, nargs="+", default=[8.0, 3.0])
    parser.add_argument("--learning_rates", type=float, nargs="+", default=[1e-3, 2.5e-3])
    parser.add_argument("--non_private_learning_rates", type=float, nargs="+", default=[2e-4, 5e-4])
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--batch_size", type=int, default=64, help="a multiple of 8")
    parser.add_argument("--eval_rows", type=int, default=160)
    parser.add_argument("--bleu_prompts", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("runs/clipping.json"))
    args = parser.parse_args()
    if args.batch_size < 8 or args.batch_size % 8:
        parser.error("--batch_size must be a multiple of 8")
    warnings.filterwarnings("ignore", "insecure_seed|noise_multiplier=0")
    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    training, *others = (read(args.folder / name) for name in ("trainset.csv", "devset.csv", "testset_w_refs.csv"))
    dev, test = (Pairs(random.Random(0).sample(rows, min(len(rows), args.eval_rows)), tokenizer) for rows in others)
    settings = {key: value for key, value in vars(args).items() if key not in ("folder", "output")}
    earlier = json.loads(args.output.read_text()) if args.output.exists() else {}
    results = earlier["results"] if earlier.get("settings") == settings else []
    args.output.parent.mkdir(parents=True, exist_ok=True)
    jobs = [("non-private", None), *((mode, epsilon) for epsilon in args.epsilons for mode in MODES)]
    for mode, epsilon in jobs[len(results) :]:
        trials, started = [], time.perf_counter()
        tuned = [result["learning_rate"] for result in results if result["mode"] == mode][:1]
        for rate in tuned or (args.learning_rates if epsilon else args.non_private_learning_rates):
            model = train(args, Pairs(training, tokenizer), mode, epsilon, rate)
            trials.append((held_out_loss(model, dev), rate, model))
        _, rate, model = min(trials, key=lambda trial: trial[0])
        scores = {"test_loss": held_out_loss(model, test), "bleu": bleu(model, tokenizer, others[1], args.bleu_prompts)}
        tried = {
            "dev_losses": {rate: loss for loss, rate, _ in trials},
            "seconds": round(time.perf_counter() - started),
        }
        results.append({"mode": mode, "epsilon": epsilon, "learning_rate": rate, **scores, **tried})
        args.output.write_text(json.dumps({"machine": machine(), "settings": settings, "results": results}, indent=1))
    plot(results, args.output.with_suffix(".png"))
    print("| Mode | ε | Learning rate | Test loss | BLEU |\n|---|---|---|---|---|")
    for result in results:
        print("| {mode} | {epsilon} | {learning_rate:g} | {test_loss:.3f} | {bleu:.1f} |".format(**result))


if __name__ == "__main__":
    main()
