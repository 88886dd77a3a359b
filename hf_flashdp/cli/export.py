"""`hf-flashdp export`."""

from collections.abc import Sequence
from pathlib import Path

from ..recipes.parsing import Parser
from ..report.privacy_report import CHANGED


def run(argv: Sequence[str]) -> None:
    description = "Write a whole model to hand over, with any adapter merged, and with its history and statement."
    parser = Parser(prog="hf-flashdp export", description=description)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a saved model, adapter or checkpoint")
    parser.add_argument("out", metavar="OUT", type=Path, help="a new or empty folder")
    types = "of the weights. The default is a whole model's own, and float32 for a merged adapter"
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), help=types)
    args = parser.parse_args(argv)

    from ..recipes.export import export

    report = export(args.folder, args.out, args.dtype)
    if report.weights_changed:
        print(f"WARNING: {CHANGED}.")
    print(f"{report.headline()}\nThe model is in {args.out}. `hf-flashdp report {args.out}` prints its statement.")
