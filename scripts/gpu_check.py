"""Are the kernels right on this GPU, and how fast is a private step? It needs no network.

python scripts/gpu_check.py FOLDER                 # the checks, then speed and memory against stock Trainer
python scripts/gpu_check.py FOLDER --second        # the train command, the price of privacy, thresholds and tests
python scripts/gpu_check.py FOLDER --third         # speed against Opacus on small modules, and against TRL's DPO
python scripts/gpu_check.py FOLDER --only speed    # the stages whose names contain one of these words
python scripts/gpu_check.py FOLDER --rehearse      # every stage, tiny, on the CPU: the timings mean nothing

Each stage is a process with a time limit, and a failure stops no other. FOLDER/gpu_check.json is rewritten as each
result arrives, and keeps those of earlier commands. FOLDER/gpu_check.log has the stages' output. Packages that this
Python lacks are taken from the wheels that scripts/pack has put in .whl.
"""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path

from gpu_stages.runner import Report, Runner

# These share the GPU, so that their kernels are compiled on several cores.
CHECKS = [
    "host",
    "self-test",
    "noise",
    *(f"parity:{model}:{precision}" for model in ("gpt2", "llama") for precision in ("fp32", "bf16")),
    "waits",
]
# A workload is a model, and the records of a micro-batch × their tokens. The most telling comes first.
WORKLOADS = {
    "gpt2:8x1024": 3,
    "llama-1b:16x128": 5,
    "gpt2:16xragged": 4,
    "gpt2:1x1024": 2,
    "gpt2-large:4x1024": 5,
    "lora-1b:8x512": 4,
}
# These have the GPU alone. Each has its weight's share of the time that is left.
FIRST = {f"speed:{workload}": weight for workload, weight in WORKLOADS.items()}
SECOND = {
    "train": 5,
    **{f"price:{workload}": weight for workload, weight in WORKLOADS.items()},
    "methods": 6,
    "tests": 5,
}
THIRD = {"opacus": 3, "trl": 1}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rehearse", action="store_true", help="on the CPU, in Triton's interpreter")
    parser.add_argument("--second", action="store_true", help="the stages of the second command")
    parser.add_argument("--third", action="store_true", help="the stages of the third command")
    parser.add_argument("--only", nargs="+", metavar="WORD", help="choose among the stages of all the commands")
    parser.add_argument("--text", type=Path, help="public text on which `train` pre-trains GPT-2. Default: the manual")
    parser.add_argument("--minutes", type=float, help="for everything. Default: 8.5, or 60 in a rehearsal")
    args = parser.parse_args()
    everything = [*CHECKS, *FIRST, *SECOND, *THIRD]
    if args.only:
        args.stages = [name for name in everything if any(word in name for word in args.only)]
    elif args.second or args.third:
        args.stages = [*SECOND] * args.second + [*THIRD] * args.third
    else:
        args.stages = everything if args.rehearse else [*CHECKS, *FIRST]
    if not args.stages:
        parser.error(f"--only matches none of {', '.join(everything)}.")
    if args.folder.is_file() or not (args.minutes is None or args.minutes > 0):
        parser.error("FOLDER must be a folder or a new name, and --minutes above 0.")
    if args.text and not args.text.is_file():
        parser.error(f"--text must be a file, and {args.text} is not.")
    return args


def main() -> None:
    args = parse()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the stages are stopped too
    checks = [name for name in args.stages if name in CHECKS]
    weights = {name: weight for name, weight in (FIRST | SECOND | THIRD).items() if name in args.stages}
    seconds = 60 * (args.minutes or (60 if args.rehearse else 8.5))
    report = Report(args.folder, args.rehearse)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        runner = Runner(report, Path(scratch), seconds, args.text)
        if not (args.rehearse or runner.has_gpu()):
            sys.exit("PyTorch sees no GPU. To try this script without one, add --rehearse.")
        runner.run_together(checks, os.cpu_count() or 1, seconds / 2 if weights else seconds)
        runner.run_in_turn(weights)
    failed = [name for name in args.stages if not report.stages[name]["passed"]]
    print(f"{'Not passed: ' + ', '.join(failed) if failed else 'All passed'}. See {report.path}.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
