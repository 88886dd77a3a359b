"""The recipes that come with the package, and finding one by name."""

from pathlib import Path

from ..notices import suggestion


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
