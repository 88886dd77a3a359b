"""Each parallel layout against itself without privacy, and its peak memory per rank against one process.

python scripts/benchmark_parallel.py
"""

import argparse
import json
from pathlib import Path

from bench.measure import machine, measure, speed
from bench.workloads import Workload


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--workload", type=Workload.parse, default="llama-0.5b:fp32:512:1:1", help="per process")
    parser.add_argument("--layouts", nargs="+", default=["pipeline", "fsdp", "data"])
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark_parallel.json"))
    args = parser.parse_args()
    # The peak creeps up from step to step, so one process takes as many as each layout.
    alone = measure(args.workload, ["private"], 2 * args.rounds)["private"]
    results = {"one process": alone}
    args.output.parent.mkdir(parents=True, exist_ok=True)
    print(f"{args.workload} on {args.processes} processes")
    print("| Layout | Throughput against itself without privacy (range) | Peak per rank against one process |")
    print("|---|---|---|")
    for layout in args.layouts:
        results |= measure(args.workload, [layout], 2 * args.rounds, args.processes)
        result = results[layout]
        if error := result.get("error") or alone.get("error"):
            print(f"| {layout} | failed: {error} | |")
        else:
            del result["records_per_second"]  # the steps alternate: without privacy, then with
            ratios = speed({"seconds": result["seconds"][1::2]}, {"seconds": result["seconds"][::2]})
            memory = result["peak_bytes"] / alone["peak_bytes"]
            print("| {} | {:.2f}× ({:.2f}–{:.2f}) | {:.2f}× |".format(layout, *ratios, memory), flush=True)
        report = {"machine": machine(), "workload": str(args.workload), "processes": args.processes}
        args.output.write_text(json.dumps(report | {"results": results}, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    main()
