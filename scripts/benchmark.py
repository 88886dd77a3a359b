"""Throughput and peak memory of whole optimizer steps, on a CPU or a GPU. Writes JSON and a plot, prints a table.

python scripts/benchmark.py pretrained --data FOLDER
python scripts/benchmark.py --workload gpt2:bf16:1024:2:2 --contenders stock private
"""

import argparse
import dataclasses
import itertools
import json
from collections import defaultdict
from pathlib import Path

import torch

from bench.measure import machine, measure, speed
from bench.own_models import MODELS as OWN_MODELS
from bench.own_models import OwnModel
from bench.preferences import Preferences
from bench.pretrained import FILES, Pretrained
from bench.workloads import Workload

PAIR = ["stock", "private"]


def grid(*axes):
    return [(":".join(map(str, values)), PAIR) for values in itertools.product(*axes)]


SMOL, GPT2, BERT = "HuggingFaceTB/SmolLM2-135M", "openai-community/gpt2", "google-bert/bert-base-uncased"
LORA = ["stock-lora", "private-lora"]
SHORT = Pretrained("distilbert/distilgpt2", "E2E rows", 16, 4, dropout=False)  # opake turns dropout off
HALF = "bf16" if not torch.cuda.is_available() or torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"

# Each suite lists (workload, contenders). Ratios are to the first contender.
SUITES = {
    "pretrained": [
        (Pretrained(SMOL, "text", 1, 4, 512, dropout=False), PAIR),
        (Pretrained(SMOL, "E2E rows", 16, 2, dropout=False), PAIR),
        (Pretrained(SMOL, "E2E rows", 16, 2, dropout=False), LORA),
        (Pretrained(GPT2, "text", 1, 2, 1024, dropout=False), PAIR),
    ],
    "price": [(SHORT, [*PAIR, "same-head"])],
    "peers": [(SHORT, ["private", "opacus-hooks", "opacus-ghost"])],
    "opake": [(SHORT, ["private", "opake"])],  # apart, since it does not fit beside Opacus in 24 GB
    "tasks": [
        (Pretrained(BERT, "token classification", 16, 2), PAIR),
        (Pretrained(BERT, "masked LM", 16, 2, 96), PAIR),
        (Pretrained("google-t5/t5-small", "E2E generation", 16, 2), PAIR),
    ],
    "own": [(OwnModel(name), ["private-loop", "opacus-loop-hooks", "opacus-loop-ghost"]) for name in OWN_MODELS],
    "dpo": [(Preferences(), ["trl-dpo", "private-dpo"])],
    "unlisted": [(dataclasses.replace(SHORT, accumulation=32), ["stock", "vectorised"])],
    "gpu": [
        *grid(["gpt2", "llama-134m"], [HALF], ["1024:1:8", "1024:4:8", "128:32:4"]),
        (f"gpt2-large:{HALF}:1024:1:8", PAIR),
        (f"llama-0.5b:{HALF}:512:4:8", LORA),
    ],
    "privacy": [("gpt2:bf16:1024:2:2", ["same-head", "private"])],
    "short": [("gpt2:fp32:128:32:1", PAIR)],
    "headline": [(f"gpt2:{precision}:1024:2:2", [*PAIR, "same-head"]) for precision in ("fp32", "bf16")],
    "fp32": [("gpt2:fp32:1024:2:2", [*PAIR, "same-head"])],
    "modes": [("gpt2:fp32:1024:2:1", names) for names in (["stock", "flat"], ["private", "adaptive"], LORA)],
    "shapes": [
        (f"{model}:fp32:{length}:{batch}:1", PAIR)
        for model in ("gpt2", "llama-134m")
        for length, batch in ((128, 8), (512, 2), (1024, 1))
    ],
    # Stock training holds its gradients during a forward pass only when it accumulates.
    "accumulated": [("llama-134m:fp32:1024:1:4", PAIR)],
    "all-shapes": grid(["gpt2", "llama-134m"], ["fp32", "bf16"], [128, 512, 1024], [1, 2, 4, 8], [1]),
    "paper": grid(["gpt2", "gpt2-medium", "gpt2-large"], ["fp32", "fp16", "bf16"], [1024], [1, 2, 4, 8], [1, 4]),
    "paper-reduced": [
        (workload, PAIR)
        for workload in ("gpt2:fp32:128:8:1:2", "gpt2-medium:fp32:128:1:4:2", "gpt2-large:fp32:128:4:1:2")
    ],
}


def rows(runs):
    for run in runs:
        first, *others = results = run["results"]
        pairs = [(first, name) if name.startswith("opa") else (name, first) for name in others]
        if {"private", "same-head"} <= set(others):  # the price of privacy
            pairs = [pair for pair in pairs if pair[0] != "same-head"] + [("private", "same-head")]
        for name, baseline_name in pairs:
            result, baseline = results[name], results[baseline_name]
            label = (run["workload"], name, baseline_name)
            if error := result.get("error") or baseline.get("error"):
                yield label, error, None
            else:
                yield label, speed(result, baseline), result["peak_bytes"] / baseline["peak_bytes"]


def table(runs):
    lines = ["| Workload | Contender | Against | Throughput (range) | Peak memory |", "|---|---|---|---|---|"]
    for label, ratio, memory in rows(runs):
        figures = ("{:.2f}× ({:.2f}–{:.2f})".format(*ratio), f"{memory:.2f}×") if memory else (f"failed: {ratio}", "")
        lines.append(f"| {' | '.join((*label, *figures))} |")
    return "\n".join(lines)


def plot(reports, path):
    """One bar for each ratio, with a colour for each machine."""
    from matplotlib.figure import Figure

    by_machine, labels = defaultdict(list), []
    for report in reports:
        hardware = report["machine"]["gpu"] or "{processor}, {threads} threads".format(**report["machine"])
        by_machine[hardware] += [row for row in rows(report["runs"]) if row[2]]
    figure = Figure(figsize=(11, 1.4 + 0.3 * sum(map(len, by_machine.values()))), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for hardware, shown in by_machine.items():
        places = range(len(labels), len(labels) + len(shown))
        labels += ["{}: {} / {}".format(*label) for label, _, _ in shown]
        spread = [[ratio[0] - ratio[1] for _, ratio, _ in shown], [ratio[2] - ratio[0] for _, ratio, _ in shown]]
        left.barh(places, [ratio[0] for _, ratio, _ in shown], xerr=spread, label=hardware)
        right.barh(places, [memory for _, _, memory in shown])
    left.set_yticks(range(len(labels)), labels)
    left.invert_yaxis()
    for axes, title in ((left, "throughput ratio (higher is better)"), (right, "peak memory ratio (lower is better)")):
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set_xlabel(title)
    figure.legend(loc="outside upper center", ncols=len(by_machine))
    figure.savefig(path, dpi=90)


def prepared(workload, args):
    if isinstance(workload, str):
        return Workload.parse(workload)
    if not isinstance(workload, Pretrained):
        return workload
    if args.tiny:
        sizes = {"micro_batch": min(workload.micro_batch, 2), "length": workload.length and 16, "layers": 1}
        workload = dataclasses.replace(workload, **sizes)
    return dataclasses.replace(workload, data=args.data)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    parser.add_argument("--workload", type=Workload.parse, help=Workload.parse.__doc__)
    parser.add_argument("--contenders", nargs="+", default=PAIR)
    parser.add_argument("--data", type=Path, help=f"for the suites on real data: a folder with {' and '.join(FILES)}")
    parser.add_argument("--tiny", action="store_true", help="rehearse those suites with one layer and few tokens")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark.json"))
    parser.add_argument("--show", type=Path, nargs="+", help="measure nothing: tabulate and plot these results")
    args = parser.parse_args()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    if args.show:
        reports = [json.loads(path.read_text()) for path in args.show]
        plot(reports, args.output.with_suffix(".png"))
        return print(table(run for report in reports for run in report["runs"]))
    if not set(args.suites) <= set(SUITES) or not (args.suites or args.workload):
        parser.error(f"give --workload, or some of: {', '.join(SUITES)}")
    jobs = [(prepared(workload, args), names) for suite in args.suites for workload, names in SUITES[suite]]
    has_data = args.data and all((args.data / name).is_file() for name in FILES)
    if not has_data and any(isinstance(workload, Pretrained) for workload, _ in jobs):
        parser.error(f"--data must name a folder that holds {' and '.join(FILES)}")
    report = {"machine": machine(), "runs": []}
    for workload, names in jobs + ([(args.workload, args.contenders)] if args.workload else []):
        report["runs"].append({"workload": str(workload), "results": measure(workload, names, args.rounds)})
        args.output.write_text(json.dumps(report, indent=1, ensure_ascii=False) + "\n")
    plot([report], args.output.with_suffix(".png"))
    print(table(report["runs"]))


if __name__ == "__main__":
    main()
