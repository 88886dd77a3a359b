"""Tune a sentence-transformers model for retrieval. The CSV file has the columns query, positive and negative.

A record is alone in its batch, so the others cannot serve as its negatives. Each brings its own, which must be made
from that record or from public text: one taken from another record would let that record act twice.

python examples/retrieval.py triplets.csv --public_eval public_triplets.csv
"""

import argparse
import csv

import torch
from sentence_transformers import SentenceTransformer

from hf_flashdp import PrivacyArguments, PrivateRun

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--public_eval", help="a file of the same form, whose figures are printed without noise")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--epochs", type=float, default=1)
options = parser.parse_args()
model = SentenceTransformer(options.model)


def records(path):
    """Each holds its three texts, padded to one length so that records can share a vectorised pass."""
    with open(path, encoding="utf-8", newline="") as file:
        triplets = [[row["query"], row["positive"], row["negative"]] for row in csv.DictReader(file)]
    form = {"padding": "max_length", "truncation": True, "max_length": 48, "return_tensors": "pt"}
    return [dict(model.tokenizer(texts, **form)) for texts in triplets]


def scores(model, batch):
    """How near the query is to the positive and to the negative."""
    texts = {key: value[0].to(model.device) for key, value in batch.items()}
    vectors = model(texts)["sentence_embedding"]
    return 20 * torch.cosine_similarity(vectors[:1], vectors[1:])


def loss(model, batch):
    return -scores(model, batch).log_softmax(0)[0]


@torch.no_grad()
def evaluate(when):
    if options.public_eval:
        rows = map(torch.utils.data.default_collate, zip(records(options.public_eval), strict=True))
        hits = [scores(model.eval(), row).argmax() == 0 for row in rows]
        print(f"{when}, the positive is nearer in {sum(hits) / len(hits):.1%} of the public triplets")


evaluate("before")
model.train().requires_grad_(False)
top = model[0].auto_model.encoder.layer[-2:].requires_grad_(True)  # fewer weights get less noise
optimizer = torch.optim.AdamW(top.parameters(), lr=1e-3)
privacy = PrivacyArguments(target_epsilon=8, per_sample_max_grad_norm=0.1)
with PrivateRun(model, records(options.file), privacy, batch_size=256, epochs=options.epochs, compute_loss=loss) as run:
    for _ in run:
        optimizer.step()
        optimizer.zero_grad()
run.save_model("runs/retrieval")
print(run.privacy_report())
evaluate("after")
