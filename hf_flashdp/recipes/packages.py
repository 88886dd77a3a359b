"""A package that is missing, as one line with the command that installs it."""

import importlib.util
import re

_TRACKERS = {  # values of report_to, and the modules of which each needs one
    "tensorboard": ("tensorboard", "tensorboardX"),
    "azure_ml": ("azureml",),
    "flyte": ("flytekit",),
    **{
        name: (name,)
        for name in "clearml codecarbon comet_ml dagshub dvclive mlflow neptune swanlab trackio wandb".split()  # noqa: SIM905
    },
}
_ON_PYPI = {"azureml": "azureml-sdk", "sklearn": "scikit-learn", "yaml": "pyyaml", "google": "protobuf"}
_ON_PYPI["flashdp_kernels"] = "."  # it is part of this project, and is missing only in a checkout that is not installed


def require_trackers(report_to: object) -> None:
    for tracker in report_to if isinstance(report_to, list) else [report_to]:
        modules = _TRACKERS.get(str(tracker), ())
        if modules and not any(map(importlib.util.find_spec, modules)):
            raise ValueError(f"report_to={tracker} needs a package that is not installed. Run {_command(modules[0])}.")


def advice(error: ImportError) -> str:
    """Libraries explain a missing package at length, and often name the command somewhere."""
    text = " ".join(str(error).split())
    if isinstance(error, ModuleNotFoundError) and error.name:
        module = error.name.partition(".")[0]
        return f"This needs {module}, which is not installed. Run {_command(module)}."
    if command := re.search(r"pip install(?: -[\w-]+)* [^\s`]*[^\s`.,]", text):
        return f"A package that this needs is missing or too old. Run `{command[0]}`."
    return f"A package that this needs cannot be imported: {text[:300]}"


def _command(module: str) -> str:
    return f"`pip install {_ON_PYPI.get(module, module.replace('_', '-'))}`"
