"""`hf-flashdp recipes`."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from ..recipes.bundled import bundled
from ..recipes.parsing import Parser


def run(argv: Sequence[str]) -> None:
    parser = Parser(prog="hf-flashdp recipes", description="List the built-in recipes and launch configurations.")
    parser.add_argument("--copy_to", type=Path, help="copy them all to this new folder")
    folder = parser.parse_args(argv).copy_to
    if folder:
        if folder.exists():
            raise ValueError(f"{folder} exists already. Name a new folder.")
        shutil.copytree(bundled(), folder)
    folder = folder or bundled()
    print(f"In {folder}:")
    for path in sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path.name)):
        print(f"  {path.relative_to(folder)!s:32} {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
