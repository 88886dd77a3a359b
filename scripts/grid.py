"""Compare automatic settings with six other runs of equal cost: three rates at each of two batches.

It takes the keys of `hf-flashdp train`, which must name validation data and num_train_epochs. Each run spends its own
ε, so use public data. Run the same command again to resume. docs/tuning.md has the commands for three data sets.
"""

import json
import sys
from pathlib import Path

import torch

from hf_flashdp import cli
from hf_flashdp.recipes.options import parse

RATES = (1 / 3, 1, 3)  # times the automatic rate
BATCHES = (1 / 2, 2)  # times the automatic batch


def result_of(keys, folder):
    """The run in `folder` is started, resumed or only read."""
    if not (folder / "eval_results.json").is_file():
        resume = ["--resume_from_checkpoint", "true"] if any(folder.glob("checkpoint-*")) else []
        if status := cli.main(["train", *keys, "--auto_settings", "true", "--output_dir", str(folder), *resume]):
            raise SystemExit(status)
    figures, report = (json.loads((folder / name).read_text()) for name in ("eval_results.json", "privacy.json"))
    args = torch.load(folder / "training_args.bin", weights_only=False)
    return {
        "run": folder.name,
        "batch": report["expected_batch_size"],
        "rate": args.learning_rate,
        "epsilon": report["total_epsilon"],
        "loss": figures["eval_loss"],
        "accuracy": figures.get("eval_accuracy"),
    }


def run(keys):
    options = parse(keys)
    if not (options.data.validation_file and {"num_train_epochs", "output_dir"} <= options.given):
        raise SystemExit("Give --validation_file, --num_train_epochs and --output_dir.")
    root = Path(options.training["output_dir"])
    results = [automatic := result_of(keys, root / "automatic")]
    for batch in (round(automatic["batch"] * factor) for factor in BATCHES):
        rows = min(16, batch)
        for rate in (f"{automatic['rate'] * factor:.2g}" for factor in RATES):
            flags = f"--per_device_train_batch_size {rows} --gradient_accumulation_steps {batch // rows}"
            results.append(result_of([*keys, *flags.split(), "--learning_rate", rate], root / f"{batch}-{rate}"))
    return results


if __name__ == "__main__":
    print("\n".join(map(json.dumps, run(sys.argv[1:]))))
