"""`hf-flashdp budget`."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..notices import rounded_up
from ..privacy import accounting
from ..privacy.accounting import attacks
from ..recipes.parsing import Parser, whole_number
from ..spending.budget import Sampling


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
    parser.add_argument("--plot", type=Path, help="also draw ε against steps, and the attack bound, to this image file")
    args = parser.parse_args(argv)
    if not 0 < (args.epochs if args.steps is None else args.steps) < math.inf:
        raise ValueError("--epochs or --steps must be above 0.")
    sampling = Sampling(args.num_records, args.batch_size)
    steps, delta, rate = sampling.planned_steps(args.steps or 0, args.epochs), sampling.delta(args.delta), sampling.rate
    rows: list[dict[str, Any]] = []
    for sigma in args.noise_multiplier or [accounting.calibrate(each, delta, rate, steps) for each in args.epsilon]:
        spent = accounting.bound([(sigma, rate, steps)], delta)._asdict()
        rows.append({**spent, "delta": delta, "noise_multiplier": sigma, "sampling_rate": rate, "steps": steps})
        rows[-1]["attack_advantage"] = attacks.advantage([(sigma, rate, steps)])
        rows[-1]["attack_true_positive_rate_at_1_percent"] = attacks.true_positive_rate([(sigma, rate, steps)], 0.01)
    if delta >= 1 / sampling.population:
        print("hf-flashdp: warning: δ is at least 1/N, which would allow publishing whole records.", file=sys.stderr)
    if args.json:
        print(json.dumps(rows, indent=2).replace("Infinity", "1e999"))
    else:
        print(f"N = {sampling.population}, q = {rate:.4g}, steps = {steps}, δ = {rounded_up(delta, 3)}")
        print(f"{'ε':>10}{'σ':>10}{'advantage':>11}{'found':>8}  accountant")
        for row in rows:
            found = rounded_up(100 * row["attack_true_positive_rate_at_1_percent"], 3)
            cost = f"{rounded_up(row['epsilon']):>10}{rounded_up(row['noise_multiplier']):>10}"
            print(f"{cost}{rounded_up(row['attack_advantage'], 3):>11}{found:>7}%  {row['accountant']}")
        print("No membership attack has more than that advantage, or finds more members at 1% false positives.")
    if args.plot:
        _plot([row["noise_multiplier"] for row in rows], rate, steps, delta, args.plot)


def _plot(sigmas: list[float], rate: float, steps: int, delta: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    spending, attack = figure.subplots(1, 2)
    spending.set(title="Privacy spent", xlabel="step", ylabel=f"ε at δ = {rounded_up(delta, 3)}")
    attack.set(title="The best possible membership attack", xscale="log", yscale="log")
    attack.set(xlabel="false positive rate", ylabel="true positive rate, at most")
    points = sorted({round(steps * (index / 8) ** 2) for index in range(9)})
    rates = [10 ** (-index / 8) for index in range(33)]
    for sigma in sigmas:
        spent = [accounting.bound([(sigma, rate, point)], delta).epsilon for point in points]
        spending.plot(points, spent, ".-", label=f"σ = {sigma:.4g}")
        attack.plot(rates, [attacks.true_positive_rate([(sigma, rate, steps)], each) for each in rates])
    attack.plot(rates, rates, ":", color="grey", label="guessing")
    spending.legend(frameon=False), attack.legend(frameon=False)
    figure.savefig(path, dpi=150)
