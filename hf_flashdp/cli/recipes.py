"""`hf-flashdp recipes`, and finding a recipe by name."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from ..recipes.parsing import Parser, suggestion


def bundled() -> Path:
    package = Path(__file__).parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"  # wheel, or checkout


def find(name: str) -> Path:
    """A file, or else a recipe that comes with the package, as `gpt2_wikitext` or `configs/gpt2_wikitext.yaml`."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    own = {recipe.stem: recipe for recipe in bundled().glob("*.yaml")}
    stem = path.name.removesuffix(".yaml")
    if stem in own and str(path.parent) in (".", "configs"):
        return own[stem]
    raise ValueError(f"There is no recipe {name}.{suggestion(stem, own)} `hf-flashdp recipes` lists the built-in ones.")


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
