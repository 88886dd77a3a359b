"""`hf-flashdp report`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ..notices import printable
from ..recipes.parsing import Parser
from ..report import page
from ..spending import reader


def run(argv: Sequence[str]) -> None:
    description = "Check a model's weights and history against its privacy statement, and print that on one page."
    parser = Parser(prog="hf-flashdp report", description=description)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a saved model, adapter or checkpoint")
    folder = parser.parse_args(argv).folder
    statement = reader.checked(folder)
    print(printable(page.as_plain_text(statement), sys.stdout))
    if changed := reader.changed_files(folder, statement):
        print(f"\nEdited or removed since the statement was written: {', '.join(changed)}.")
    if others := reader.uncovered(folder, statement):
        print(f"\nAlso in this folder, and not covered by the statement: {', '.join(others)}.")
