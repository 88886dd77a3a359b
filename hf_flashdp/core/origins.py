"""Whose code a function or a class is. Code is foreign unless it lies in a file of a library that we know."""

import functools
import importlib.util
import site
import sys
import sysconfig
import types
from pathlib import Path

# transformers wraps its own layers with `kernels`. What that loads from the Hub lies elsewhere, and is foreign.
_LIBRARIES = ("torch", "transformers", "kernels", "peft", "trl", "accelerate", "bitsandbytes")
_OURS = ("hf_flashdp", "flashdp_kernels")


def is_library(code: type | types.FunctionType) -> bool:
    """Whether the code is a known library's, ours or Python's own. For a class, so must every base be."""
    return all(_origin(file) == "library" for file in _files(code))


def is_installed(code: type | types.FunctionType) -> bool:
    """Whether the code comes with Python or any installed package. For a class, one base besides `object` will do."""
    return code is object or any(_origin(file) != "own" for file in _files(code))


def is_own_class(kind: type) -> bool:
    """Whether the user wrote the class and all its bases. `ABC`, `Generic` and `Protocol` are no bases here."""
    bases = zip(kind.__mro__, _files(kind), strict=False)
    origins = {_origin(file) for base, file in bases if base.__module__ not in ("abc", "typing")}
    return origins == {"own"}


def _files(code: type | types.FunctionType) -> list[str]:
    """The source file of a function, or those of a class and its bases other than `object`."""
    if not isinstance(code, type):
        return [code.__code__.co_filename]  # its `__module__` is copied by wrappers
    homes = (base.__module__ for base in code.__mro__[:-1])
    return [
        "<frozen>" if home in sys.builtin_module_names else getattr(sys.modules.get(home), "__file__", None) or ""
        for home in homes
    ]


@functools.cache
def _origin(file: str) -> str:
    """Whose a file is: "library" for a known one or Python, "package" for any other installed one, or else "own"."""
    if file.startswith("<") or not file:
        return "library" if file.startswith("<frozen") else "own"
    parents = set(Path(file).resolve().parents)
    return next((origin for folder, origin in _folders() if folder in parents), "own")


@functools.cache
def _folders() -> list[tuple[Path, str]]:
    """Folders and the origin of their files, innermost first: that of installed packages can lie within Python's."""
    specs = filter(None, map(importlib.util.find_spec, (*_LIBRARIES, *_OURS)))
    known = [(folder, "library") for spec in specs if spec.origin for folder in spec.submodule_search_locations or ()]
    packages = [(folder, "package") for folder in (*site.getsitepackages(), site.getusersitepackages())]
    folders = (*known, *packages, (sysconfig.get_path("stdlib"), "library"))
    return [(Path(folder).resolve(), origin) for folder, origin in folders]
