"""Grids for a classifier's head on frozen MiniLM, at a small part of the cost of training through the command.

The features are computed once, and DP-Adam on one linear layer is written out here. It is a study of settings on
public data, and makes no private model. Each line printed compares the automatic settings with six other runs.
"""

import argparse
import itertools
import json
from pathlib import Path

import pandas as pd
import torch
from transformers import AutoModel, AutoTokenizer

from grid import BATCHES, RATES
from hf_flashdp.core import accounting
from hf_flashdp.core.plan import Sampling
from hf_flashdp.report import settings

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TRAINING_ROWS, SEEDS, BOUND, DELTA = 5000, 3, 0.1, 1e-5


def tasks(folder):
    """Each has 5,000 rows to train on, and then 1,000 or more to score."""
    e2e = pd.read_csv(folder / "e2e/trainset.csv").sample(6000, random_state=0)
    food, area = (e2e.mr.str.extract(rf"{key}\[(.*?)\]")[0].fillna("none") for key in ("food", "area"))
    yield "e2e", e2e.ref, food + area
    sst2 = pd.read_csv(folder / "sst2/train.tsv", sep="\t", quoting=3).sample(6000, random_state=0)
    yield "sst2", sst2.sentence, sst2.label
    reviews = pd.read_csv(folder / "clothing/train.csv").dropna(subset=["Class Name"]).sample(6000, random_state=0)
    yield "clothing", reviews["Review Text"], reviews["Class Name"]


@torch.no_grad()
def means_of(texts):
    """The mean state of each text's first 32 tokens."""
    tokenizer, model, means = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL).eval(), []
    for start in range(0, len(texts), 64):
        batch = tokenizer(texts[start : start + 64], truncation=True, max_length=32, padding=True, return_tensors="pt")
        mask = batch.attention_mask[..., None]
        means.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
    return torch.cat(means)


def accuracy(features, labels, sampling, steps, sigma, rate, seed):
    torch.manual_seed(seed)
    weight = torch.zeros(int(labels.max()) + 1, features.shape[1])
    optimizer = torch.optim.Adam([weight])
    for step in range(steps):
        drawn = (torch.rand(TRAINING_ROWS) < sampling.rate).nonzero()[:, 0]
        inputs = features[drawn]
        errors = (inputs @ weight.T).softmax(1) - torch.eye(len(weight))[labels[drawn]]
        errors *= (BOUND / (errors.norm(dim=1) * inputs.norm(dim=1))).clamp(max=1)[:, None]
        weight.grad = (errors.T @ inputs + sigma * BOUND * torch.randn_like(weight)) / sampling.batch_size
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.step()
    return ((features[TRAINING_ROWS:] @ weight.T).argmax(1) == labels[TRAINING_ROWS:]).float().mean().item()


def compared(features, labels, epsilon, epochs):
    def scores(batch, rates):
        sampling = Sampling(TRAINING_ROWS, batch)
        steps = sampling.planned_steps(0, epochs)
        sigma = accounting.calibrate(epsilon, DELTA, sampling.rate, steps)
        for rate in rates:
            runs = [accuracy(features, labels, sampling, steps, sigma, rate, seed) for seed in range(SEEDS)]
            yield {"accuracy": round(sum(runs) / SEEDS, 4), "batch": batch, "rate": round(rate, 4)}

    batch = settings.batch_for(TRAINING_ROWS, epochs)
    steps = Sampling(TRAINING_ROWS, batch).planned_steps(0, epochs)
    rate = settings.rate_for(settings.Learner(0, "head", is_classifier=True), steps, epsilon)
    others = [each for factor in BATCHES for each in scores(round(batch * factor), [rate * f for f in RATES])]
    return {"automatic": next(scores(batch, [rate])), "best of six": max(others, key=lambda each: each["accuracy"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with e2e/, sst2/ and clothing/")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/head_grid"), help="where features are kept")
    args = parser.parse_args()
    args.output_dir.mkdir(parents=True, exist_ok=True)
    for name, texts, labels in tasks(args.data):
        if not (path := args.output_dir / f"{name}.pt").is_file():
            torch.save(means_of(list(texts)), path)
        means = torch.load(path)
        features = torch.nn.functional.layer_norm(means, means.shape[1:]).tanh()  # what the command's head reads
        features = torch.cat([features, torch.ones(len(features), 1)], 1)
        numbers = torch.tensor(pd.factorize(labels)[0])
        for epsilon, epochs in itertools.product((1, 8), (1, 10)):
            setting = {"data": name, "classes": labels.nunique(), "epsilon": epsilon, "epochs": epochs}
            print(json.dumps(setting | compared(features, numbers, epsilon, epochs)), flush=True)


if __name__ == "__main__":
    main()
