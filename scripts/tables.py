"""How good and how fast `synthesize` is. docs/sharing.md has the results.

python scripts/tables.py adult FOLDER                   # AUC for income from synthetic rows, at ε = 1
python scripts/tables.py split FOLDER                   # what each share of the budget buys the columns and the text
python scripts/tables.py clothing FOLDER SYNTHETIC.csv  # what a classifier learns from the synthetic reviews
python scripts/tables.py speed                          # our sampling against transformers' generate

Each FOLDER holds that data set's train.csv and test.csv.
"""

import argparse
import contextlib
import io
import statistics
import tempfile
import time
from pathlib import Path

import pandas
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import hf_flashdp

REVIEW, RECOMMENDED, DEPARTMENT = "Review Text", "Recommended IND", "Department Name"
CLOTHING = ["Age", "Rating", RECOMMENDED, "Positive Feedback Count", "Division Name", DEPARTMENT, "Class Name"]


def synthesized(folder: Path, columns: list[str], rows: int, **keys: object):
    """The columns alone, with fresh secret noise."""
    files = {"train_file": folder / "train.csv", "validation_file": folder / "test.csv"}
    with tempfile.TemporaryDirectory() as run, contextlib.redirect_stderr(io.StringIO()):
        return hf_flashdp.synthesize(columns=columns, num_samples=rows, output_dir=run, **files, **keys)


def income_aucs(train: pandas.DataFrame, test: pandas.DataFrame) -> list[float]:
    """Of a logistic regression and of boosted trees."""
    aucs = []
    for classifier in (LogisticRegression(max_iter=1000), HistGradientBoostingClassifier(random_state=0)):
        encoder = make_column_transformer(
            (StandardScaler(), make_column_selector(dtype_include="number")),
            remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
        )
        model = make_pipeline(encoder, classifier).fit(train.drop(columns="income"), train.income == ">50K")
        scores = model.predict_proba(test.drop(columns="income"))[:, 1]
        aucs.append(100 * roc_auc_score(test.income == ">50K", scores))
    return aucs


def adult(args: argparse.Namespace) -> None:
    train, test = (pandas.read_csv(args.folder / f"{name}.csv") for name in ("train", "test"))
    print("real rows: AUC {:.1f} and {:.1f}".format(*income_aucs(train, test)))
    means = []
    for _ in range(args.runs):
        made = synthesized(args.folder, list(train), len(train), target_epsilon=args.epsilon)
        aucs = income_aucs(pandas.DataFrame(made.rows).reindex(columns=train.columns, fill_value=0), test)
        means.append(statistics.mean(aucs))
        print(
            f"ε = {made.statement['total_epsilon']:.3f}: AUC {aucs[0]:.1f} and {aucs[1]:.1f}, mean {means[-1]:.1f}; "
            f"one-way {made.quality.one_way_distance:.3f}, two-way {made.quality.two_way_distance:.3f}"
        )
    print(f"mean of {args.runs} runs: {statistics.mean(means):.1f}")


def split(args: argparse.Namespace) -> None:
    """No model is trained: the text's side of the trade is the σ that is left for one epoch at the default batch."""
    from hf_flashdp.core import accounting

    population = len(pandas.read_csv(args.folder / "train.csv"))
    delta, rate, steps = 0.1 / population, 128 / population, -(-population // 128)
    whole = accounting.calibrate(args.epsilon, delta, 1.0, 1)
    print(f"share 0: training σ = {accounting.calibrate(args.epsilon, delta, rate, steps):.3f}")
    for share in (0.02, 0.1, 0.2, 0.3, 0.5, 0.7):
        sigma = whole / share**0.5
        runs = [synthesized(args.folder, CLOTHING, population, noise_multiplier=sigma) for _ in range(args.runs)]
        distance = statistics.mean(made.quality.two_way_distance for made in runs)
        training = accounting.calibrate(args.epsilon, 0.999 * delta, rate, steps, [(sigma, 1.0, 1)])
        print(f"share {share}: training σ = {training:.3f}, two-way distance {distance:.3f}")


def clothing(args: argparse.Namespace) -> None:
    test = pandas.read_csv(args.folder / "test.csv").dropna(subset=DEPARTMENT)
    made = pandas.read_csv(args.synthetic).dropna(subset=[REVIEW, DEPARTMENT])
    real = pandas.read_csv(args.folder / "train.csv").dropna(subset=DEPARTMENT).sample(len(made), random_state=0)
    for name, table in (("synthetic", made), ("real", real)):
        model = make_pipeline(TfidfVectorizer(), LogisticRegression(max_iter=1000))
        scores = model.fit(table[REVIEW], table[RECOMMENDED]).predict_proba(test[REVIEW])[:, 1]
        accuracy = model.fit(table[REVIEW], table[DEPARTMENT]).score(test[REVIEW], test[DEPARTMENT])
        auc = 100 * roc_auc_score(test[RECOMMENDED], scores)
        print(f"{len(table)} {name} rows: AUC {auc:.1f} for recommended, accuracy {accuracy:.1%} for the department")
    print(f"the commonest department: {test[DEPARTMENT].value_counts(normalize=True).max():.1%}")


def speed(args: argparse.Namespace) -> None:
    """The two take turns. A text ends at its first full stop, so that an untrained model's differ in length too."""
    import torch

    from hf_flashdp.data.prompts import Prompt
    from hf_flashdp.recipes.generation import Sampler, SamplingOptions, load_sampler

    options = SamplingOptions(max_new_tokens=args.max_new_tokens, batch_size=args.batch_size)
    loaded = load_sampler(args.model, options, "float32", not torch.accelerator.is_available(), " ", None)
    model, tokenizer = loaded.model, loaded.tokenizer
    ends = [tokenizer.eos_token_id, tokenizer("a.")["input_ids"][-1]]
    model.generation_config.eos_token_id = ends
    sampler = Sampler(model, tokenizer, loaded.framing, options)
    prompt = Prompt("The prompt", "Rating: 5\nReview: I bought this")

    def ours(rows: int) -> None:
        list(sampler.draw_each([prompt] * rows))

    def generate(rows: int) -> None:
        for start in range(0, rows, args.batch_size):
            ids = torch.tensor([sampler.tokens(prompt)] * min(args.batch_size, rows - start), device=model.device)
            settings = {"do_sample": True, "top_p": options.top_p, "top_k": 0, "pad_token_id": ends[0]}
            model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=args.max_new_tokens, **settings)

    rates = {ours: [], generate: []}
    for sample in rates:
        sample(1)  # to warm up
    for _ in range(args.runs):
        for sample, seen in rates.items():
            start = time.perf_counter()
            sample(args.rows)
            seen.append(args.rows / (time.perf_counter() - start))
    for sample, seen in rates.items():
        print(f"{sample.__name__}: {statistics.median(seen):.1f} rows a second ({min(seen):.1f} to {max(seen):.1f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for run, flags in (
        (adult, {"epsilon": 1.0, "runs": 3}),
        (split, {"epsilon": 4.0, "runs": 3}),
        (clothing, {}),
        (speed, {"model": "distilbert/distilgpt2", "rows": 64, "batch_size": 32, "max_new_tokens": 40, "runs": 2}),
    ):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        for name in {speed: [], clothing: ["folder", "synthetic"]}.get(run, ["folder"]):
            command.add_argument(name, type=Path)
        for name, default in flags.items():
            command.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
