"""The `hf-flashdp` command."""

import importlib
import io
import sys
from collections.abc import Sequence

from .. import __version__
from ..recipes import packages
from . import faults

_COMMANDS = {
    "train": "train a model privately, from a recipe, flags or both",
    "prepare": "tokenise the data for train beforehand, on several processes",
    "generate": "sample text from a trained model, with its privacy statement",
    "synthesize": "turn a private table into a made-up one that can be shared, under one ε",
    "export": "write a whole model to hand over, any adapter merged, with its statement",
    "report": "check a model's folder against its statement, and print that on one page",
    "budget": "σ for an ε, or ε for a σ, without loading a model",
    "inspect": "show how data will be read, and what is left out",
    "audit": "attack a recipe's model with canaries, or with no arguments test this installation",
    "doctor": "versions, devices, the chosen back end and its self-test",
    "recipes": "list the recipes that come with the package, or copy them",
}
_USAGE = "usage: hf-flashdp COMMAND [--help]\n       hf-flashdp --version\n\n" + "\n".join(
    f"  {name:12}{text}" for name, text in _COMMANDS.items()
)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows cannot encode ε or σ
        sys.stdout.reconfigure(errors="backslashreplace")
    name, *arguments = (sys.argv[1:] if argv is None else argv) or [""]
    if name in ("-h", "--help"):
        print(_USAGE)
        return 0
    if name in ("-V", "--version"):
        print(f"hf-flashdp {__version__}")
        return 0
    if name not in _COMMANDS:
        print(f"hf-flashdp: error: unknown command {name!r}\n{_USAGE}" if name else _USAGE, file=sys.stderr)
        return 2
    try:
        return importlib.import_module(f".{name}", __name__).run(arguments) or 0
    except KeyboardInterrupt:
        print("hf-flashdp: interrupted.", file=sys.stderr)
        return 130
    except ImportError as error:
        message = packages.advice(error)
    except Exception as error:
        fault = faults.explain(error, is_training=name == "train")
        if fault is None and not isinstance(error, ValueError | OSError):
            raise
        message = "\n".join([fault or str(error), *getattr(error, "__notes__", ())])
    print(f"hf-flashdp: error: {message}", file=sys.stderr)
    return 2
