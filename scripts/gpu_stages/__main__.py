"""One stage, in the process that the runner has started for it."""

import argparse
import faulthandler
import importlib
import time
from pathlib import Path

from .stage import Stage

# A stage is a function of a `Stage` and of the parts of its name after the first.
_HOMES = {
    **dict.fromkeys(("host", "self_test", "noise", "parity", "waits", "tests"), "correctness"),
    **dict.fromkeys(("speed", "price"), "throughput"),
    **dict.fromkeys(("opacus", "trl"), "rivals"),
    "methods": "methods",
    "train": "pretraining",
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("name")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--text", type=Path)
    parser.add_argument("--ends", type=float, required=True)
    parser.add_argument("--repeats_until", type=float, required=True)
    args = parser.parse_args()
    kind, *parts = args.name.split(":")
    kind = kind.replace("-", "_")
    with (args.folder / "stack.log").open("w") as stack:  # where it hung, if it is about to be stopped
        faulthandler.dump_traceback_later(max(1, args.ends - time.time() - 1), file=stack)
        function = getattr(importlib.import_module(f".{_HOMES[kind]}", __package__), kind)
        function(Stage(args.folder, args.rehearse, args.repeats_until, args.text), *parts)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
