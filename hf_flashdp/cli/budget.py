"""`hf-flashdp budget`."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..privacy import accounting
from ..recipes.parsing import Parser, whole_number
from ..spending.budget import Sampling
from ..spending.report import rounded_up


def run(argv: Sequence[str]) -> None:
    parser = Parser(prog="hf-flashdp budget", description="σ for an ε, or ε for a σ, as training would compute them.")
    parser.add_argument("--num_records", "--dataset_size", "-N", type=whole_number, required=True, help="N")
    parser.add_argument("--batch_size", type=whole_number, required=True, help="expected, over all processes")
    length = parser.add_mutually_exclusive_group(required=True)
    length.add_argument("--epochs", "--num_train_epochs", type=float)
    length.add_argument("--steps", "--max_steps", type=whole_number)
    parser.add_argument("--delta", "--target_delta", type=float, help="the default is min(1e-5, 1/(10 N))")
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("--epsilon", "--target_epsilon", type=float, nargs="+")
    given.add_argument("--noise_multiplier", "--sigma", type=float, nargs="+")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--plot", type=Path, help="also draw ε against steps to this image file")
    args = parser.parse_args(argv)
    if not 0 < (args.epochs if args.steps is None else args.steps) < math.inf:
        raise ValueError("--epochs or --steps must be above 0.")
    sampling = Sampling(args.num_records, args.batch_size)
    steps, delta, rate = sampling.planned_steps(args.steps or 0, args.epochs), sampling.delta(args.delta), sampling.rate
    rows: list[dict[str, Any]] = []
    for sigma in args.noise_multiplier or [accounting.calibrate(each, delta, rate, steps) for each in args.epsilon]:
        spent = accounting.bound([(sigma, rate, steps)], delta)._asdict()
        rows.append({**spent, "delta": delta, "noise_multiplier": sigma, "sampling_rate": rate, "steps": steps})
    if delta >= 1 / sampling.population:
        print("hf-flashdp: warning: δ is at least 1/N, which would allow publishing whole records.", file=sys.stderr)
    if args.json:
        print(json.dumps(rows, indent=2).replace("Infinity", "1e999"))
    else:
        print(f"N = {sampling.population}, q = {rate:.4g}, steps = {steps}, δ = {delta:.3g}")
        print(f"{'ε':>10}{'σ':>10}  accountant")
        for row in rows:
            print(f"{rounded_up(row['epsilon']):>10}{rounded_up(row['noise_multiplier']):>10}  {row['accountant']}")
    if args.plot:
        _plot([row["noise_multiplier"] for row in rows], rate, steps, delta, args.plot)


def _plot(sigmas: list[float], rate: float, steps: int, delta: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="step", ylabel=f"ε at δ = {delta:.3g}")
    points = sorted({round(steps * (index / 8) ** 2) for index in range(9)})
    for sigma in sigmas:
        spent = [accounting.bound([(sigma, rate, point)], delta).epsilon for point in points]
        axes.plot(points, spent, ".-", label=f"σ = {sigma:.4g}")
    axes.legend()
    figure.savefig(path)
