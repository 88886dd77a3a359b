"""`hf-flashdp budget`."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..core import accounting
from ..core.ledger import Charge, Ledger
from ..core.plan import Sampling
from ..notices import rounded_up
from ..recipes.parsing import Parser, whole_number
from ..report import advice, attacks, settings
from ..spending import reader

Row = dict[str, Any]
_OF_ATTACKS = "No membership attack has more than that advantage, or finds more members at 1% false positives."


def run(argv: Sequence[str]) -> None:
    parser = Parser(prog="hf-flashdp budget", description="σ for an ε, or ε for a σ, as training would compute them.")
    parser.add_argument("--num_records", "--dataset_size", "-N", type=whole_number, required=True, help="N")
    batch = "expected, over all processes. Give several, or none, to compare them at one --epsilon and --epochs"
    parser.add_argument("--batch_size", type=whole_number, nargs="+", default=[], help=batch)
    length = parser.add_mutually_exclusive_group(required=True)
    length.add_argument("--epochs", "--num_train_epochs", type=float)
    length.add_argument("--steps", "--max_steps", type=whole_number)
    parser.add_argument("--delta", "--target_delta", type=float, help="the default is min(1e-5, 1/(10 N))")
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("--epsilon", "--target_epsilon", type=float, nargs="+")
    given.add_argument("--noise_multiplier", "--sigma", type=float, nargs="+")
    earlier = "other runs on the same data, with the same unit: adds the total of them and this one"
    parser.add_argument("--earlier_runs", nargs="+", default=[], metavar="FOLDER", help=earlier)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--plot", type=Path, help="also draw ε against steps, and the attack bound, to this image file")
    args = parser.parse_args(argv)
    if not 0 < (args.epochs if args.steps is None else args.steps) < math.inf:
        raise ValueError("--epochs or --steps must be above 0.")
    if not all(1 <= size <= args.num_records for size in args.batch_size):
        raise ValueError(f"--batch_size must be from 1 to the {args.num_records} records that there are.")
    delta, is_comparison = Sampling(args.num_records, 1).delta(args.delta), len(args.batch_size) != 1
    rows = _by_batch_size(args, delta) if is_comparison else _rows(args, args.batch_size[0], delta)
    if args.earlier_runs:
        rows = _with_totals(rows, args.earlier_runs, delta)
    if delta >= 1 / args.num_records:
        print("hf-flashdp: warning: δ is at least 1/N, which would allow publishing whole records.", file=sys.stderr)
    if args.epsilon:
        _tell_of_unspent(rows, args.epsilon * len(rows) if is_comparison else args.epsilon)
    if args.json:
        print(json.dumps(rows, indent=2).replace("Infinity", "1e999"))
    else:
        (_print_comparison if is_comparison else _print_costs)(rows, args.num_records, delta)
        if is_comparison:
            print(_suggestion(rows, settings.batch_for(args.num_records, args.epochs)))
        for row in rows if args.earlier_runs else ():
            this = f"a batch of {row['batch_size']}" if is_comparison else f"ε = {rounded_up(row['epsilon'])}"
            print(f"With the earlier runs, {this} brings the total to ε = {rounded_up(row['total_epsilon'])}.")
    if args.plot:
        _plot(rows, delta, args.plot)


def _rows(args: argparse.Namespace, batch_size: int, delta: float) -> list[Row]:
    sampling, rows = Sampling(args.num_records, batch_size), []
    steps, rate = sampling.planned_steps(args.steps or 0, args.epochs), sampling.rate
    for sigma in args.noise_multiplier or [accounting.calibrate(each, delta, rate, steps) for each in args.epsilon]:
        row = accounting.bound([(sigma, rate, steps)], delta)._asdict()
        row |= {"delta": delta, "noise_multiplier": sigma, "sampling_rate": rate, "steps": steps}
        row["attack_advantage"] = attacks.advantage([(sigma, rate, steps)])
        row["attack_true_positive_rate_at_1_percent"] = attacks.true_positive_rate([(sigma, rate, steps)], 0.01)
        rows.append(row | {"batch_size": batch_size})
    return rows


def _by_batch_size(args: argparse.Namespace, delta: float) -> list[Row]:
    if args.epochs is None or len(args.epsilon or ()) != 1:
        raise ValueError("Batch sizes are compared at one --epsilon and --epochs. Give those, or one --batch_size.")
    wanted = settings.batch_for(args.num_records, args.epochs)
    around = (wanted // 16, wanted // 4, wanted // 2, wanted, 2 * wanted, 4 * wanted)
    sizes = sorted(set(args.batch_size or (size for size in around if 1 <= size <= args.num_records)))
    rows = {size: _rows(args, size, delta)[0] for size in sizes}
    noises = {size: advice.run_noise(row["noise_multiplier"], size, row["steps"]) for size, row in rows.items()}
    best = min(sizes, key=lambda size: abs(math.log(size / wanted)))
    return [rows[size] | {"relative_noise": noises[size] / noises[best], "suggested": size == best} for size in sizes]


def _with_totals(rows: list[Row], folders: list[str], delta: float) -> list[Row]:
    earlier = Ledger(charge for name in folders for charge in reader.spent_in(name)).of_training_data
    if why_none := earlier.total(delta).why_none:
        raise ValueError(f"--earlier_runs have no total: {why_none}. Leave out the runs that cannot be added.")
    unit = (earlier.units or [""])[0]
    runs = [Charge("", "training", unit, row["noise_multiplier"], row["sampling_rate"], row["steps"]) for row in rows]
    return [
        row | {"total_epsilon": (earlier | [run]).total(delta).epsilon} for row, run in zip(rows, runs, strict=True)
    ]


def _tell_of_unspent(rows: list[Row], targets: list[float]) -> None:
    for row, target in zip(rows, targets, strict=True):
        if row["epsilon"] < 0.95 * target:
            print(
                f"hf-flashdp: note: --epsilon {target:g} gives only {rounded_up(row['epsilon'])} at a batch of "
                f"{row['batch_size']}. With any less noise the {row['accountant']} accountant has no answer, and the "
                f"looser bound that takes over is above {target:g}.",
                file=sys.stderr,
            )


def _print_costs(rows: list[Row], population: int, delta: float) -> None:
    print(
        f"N = {population}, q = {rows[0]['sampling_rate']:.4g}, steps = {rows[0]['steps']}, δ = {rounded_up(delta, 3)}"
    )
    print(f"{'ε':>10}{'σ':>10}{'advantage':>11}{'found':>8}  accountant")
    for row in rows:
        cost = f"{rounded_up(row['epsilon']):>10}{rounded_up(row['noise_multiplier']):>10}"
        print(f"{cost}{_attack(row)}  {row['accountant']}")
    print(_OF_ATTACKS)


def _print_comparison(rows: list[Row], population: int, delta: float) -> None:
    print(f"N = {population}, ε = {rounded_up(max(row['epsilon'] for row in rows))}, δ = {rounded_up(delta, 3)}")
    print(f"{'batch':>10}{'steps':>10}{'σ':>10}{'noise':>8}{'advantage':>11}{'found':>8}")
    for row in rows:
        run = f"{row['batch_size']:>10}{row['steps']:>10}{rounded_up(row['noise_multiplier']):>10}"
        print(f"{run}{row['relative_noise']:>7.2f}×{_attack(row)}{'  suggested' * row['suggested']}")
    print(f"{_OF_ATTACKS}\nThe noise is that in the whole run's mean gradient, beside the suggested batch's.")


def _suggestion(rows: list[Row], wanted: int) -> str:
    best = next(row["batch_size"] for row in rows if row["suggested"])
    if best == wanted:
        return f"Try a batch of {best}: auto_settings would choose it. A larger one leaves fewer steps to learn in."
    place = (
        "largest" if rows[-1]["batch_size"] < wanted else "smallest" if rows[0]["batch_size"] > wanted else "nearest"
    )
    return f"Try a batch of {best}: it is the {place} of these, and auto_settings would choose {wanted}."


def _attack(row: Row) -> str:
    found = rounded_up(100 * row["attack_true_positive_rate_at_1_percent"], 3)
    return f"{rounded_up(row['attack_advantage'], 3):>11}{found:>7}%"


def _plot(rows: list[Row], delta: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    spending, attack = figure.subplots(1, 2)
    spending.set(title="Privacy spent", xlabel="step", ylabel=f"ε at δ = {rounded_up(delta, 3)}")
    attack.set(title="The best possible membership attack", xscale="log", yscale="log")
    attack.set(xlabel="false positive rate", ylabel="true positive rate, at most")
    rates = [10 ** (-index / 8) for index in range(33)]
    for row in rows:
        sigma, rate, steps = row["noise_multiplier"], row["sampling_rate"], row["steps"]
        points = sorted({round(steps * (index / 8) ** 2) for index in range(9)})
        spent = [accounting.bound([(sigma, rate, point)], delta).epsilon for point in points]
        spending.plot(points, spent, ".-", label=f"σ = {rounded_up(sigma)}, batch {row['batch_size']}")
        attack.plot(rates, [attacks.true_positive_rate([(sigma, rate, steps)], each) for each in rates])
    attack.plot(rates, rates, ":", color="grey", label="guessing")
    spending.legend(frameon=False), attack.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150, format=path.suffix[1:] or "png")
