"""LoRA: new adapters, and the folder of a saved one."""

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..spending.storage import REPORT_NAME
from .options import ModelOptions
from .tasks import Task

if TYPE_CHECKING:
    from peft import PeftModel
    from torch import Tensor
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_CONFIG_NAME = "adapter_config.json"
_BASE_KEY = "hf_flashdp_base"  # of tokenizer_config.json, since peft drops unknown keys of its own file


class Extras:
    """What `run/adapter_extras.py` saved beside an adapter. The folders of earlier releases have none."""

    def __init__(self, path: Path) -> None:
        from safetensors import safe_open

        self._file = safe_open(path, "pt")
        self.facts: dict[str, Any] = json.loads(self._file.metadata()["facts"])

    @classmethod
    def beside(cls, name: str | None) -> "Extras | None":
        return cls(path) if name and (path := Path(name, "adapter_extras.safetensors")).is_file() else None

    def tensors(self, prefix: str) -> dict[str, "Tensor"]:
        keys = filter(lambda key: key.startswith(prefix), self._file.keys())
        return {key.removeprefix(prefix): self._file.get_tensor(key) for key in keys}

    def example(self) -> tuple[dict[str, "Tensor"], "Tensor | None"]:
        """A made-up input, and the trained model's output for it."""
        given = self.tensors("input/").items()
        return {key: v.float() if v.is_floating_point() else v for key, v in given}, self.tensors("output").get("")


def folders_of(name: str | None) -> dict[str, Path]:
    """The adapters that were active in the saved model, by their names. peft gives a named one a subfolder."""
    names = extras.facts["adapters"] if (extras := Extras.beside(name)) else ["default"]
    folders = {each: Path(name or "", "" if each == "default" else each) for each in names}
    return {each: folder for each, folder in folders.items() if name and (folder / _CONFIG_NAME).is_file()}


def base_of(name: str | None) -> str | None:
    """The model under the adapter in the folder `name`. Any other name is its own base."""
    if not (name and (folders := folders_of(name))):
        return name
    path = next(iter(folders.values())) / _CONFIG_NAME
    base = _stored(path).get("base_model_name_or_path")
    if not (base and isinstance(base, str)):
        raise ValueError(f"{path} names no base model. Put its name or folder there, as base_model_name_or_path.")
    if Path(base).is_absolute() and not Path(base).is_dir():
        raise ValueError(f"{name} is an adapter for {base}, which does not exist. Correct that path in {path}.")
    if Path(base).resolve() == Path(name).resolve():
        raise ValueError(f"{name} holds both an adapter and its base. Save the adapter into a folder of its own.")
    if Path(base, _CONFIG_NAME).is_file() or _stamp(base) != _stored(Path(name, "tokenizer_config.json")).get(
        _BASE_KEY, _stamp(base)
    ):
        raise ValueError(
            f"{name} is an adapter for the model that was in {base}, and another is there now, so its privacy "
            f"statement would not hold. Put the earlier model's folder in {path}, as base_model_name_or_path."
        )
    return base


def added(model: "PreTrainedModel", options: ModelOptions, task: Task, is_sharded: bool) -> "PeftModel":
    from peft import LoraConfig, get_peft_model

    assert options.lora_r is not None
    # A head trains whole. So does a pooler in a sharded run, which could not otherwise save one that the base lacks.
    head = ["classifier", "score", *["pooler"] * is_sharded]
    targets = options.lora_target_modules
    config = LoraConfig(
        r=options.lora_r,
        lora_alpha=options.lora_alpha or 2 * options.lora_r,
        target_modules=targets.split(",") if isinstance(targets, str) and targets != "all-linear" else targets,
        fan_in_fan_out=model.config.model_type == "gpt2",
        task_type=task.peft_name,
        modules_to_save=head if task.has_classes else None,
    )
    return get_peft_model(model, config)


def continued(base: "PreTrainedModel", options: ModelOptions, task: Task) -> "PeftModel":
    """The folder's own adapter, trainable again."""
    from peft import PeftConfig, get_peft_model

    config = PeftConfig.from_pretrained(next(iter(folders_of(options.model_name_or_path).values())))
    if config.task_type not in (None, task.peft_name):
        raise ValueError("it was trained for another task. Export it, and start from the exported model.")
    for key, field in (("lora_r", "r"), ("lora_alpha", "lora_alpha")):
        if (given := getattr(options, key)) not in (None, own := getattr(config, field, None)):
            raise ValueError(f"training goes on with its own {key}={own}, which cannot become {given}. Unset {key}.")
    if options.pipeline_stages > 1:
        raise ValueError("a pipeline cannot load an adapter. Unset pipeline_stages.")
    if options.dry_run:
        config.inference_mode = False
        return get_peft_model(base, config)
    return put_on(base, str(options.model_name_or_path), is_trainable=not config.is_prompt_learning)


def put_on(base: "PreTrainedModel", name: str, is_trainable: bool = False) -> "PeftModel":
    from peft import PeftModel

    from ..spending import lineage

    (first, folder), *others = (folders := folders_of(name)).items()
    model = PeftModel.from_pretrained(base, folder, first, is_trainable)
    for other, folder in others:
        model.load_adapter(folder, other, is_trainable)
        model.base_model.set_adapter(list(folders))
    model.name_or_path = name  # where its privacy.json is
    # Quantising, and starting an adapter from the base's own weights, change the base in ways that round differently.
    is_exact = getattr(model.active_peft_config, "init_lora_weights", True) in (True, False, "gaussian")
    extras = Extras.beside(name)
    if extras and is_exact and "quantization_config" not in extras.facts["config"] and lineage.changes_in(model):
        raise other_base(name)
    return model


def other_base(name: str) -> ValueError:
    return ValueError(
        f"{name} on its base is not the model that was trained. The base was changed, in memory before training or on "
        "disk since. Restore it, or save the base as it was trained and name that in adapter_config.json."
    )


def local_base(model: "PreTrainedModel | PeftModel") -> Path | None:
    """The folder that an adapter will need whenever it is loaded."""
    name = model.active_peft_config.base_model_name_or_path if hasattr(model, "peft_config") else None
    return Path(name).resolve() if name and Path(name).is_dir() else None


def note_base(model: "PreTrainedModel | PeftModel", tokenizer: "PreTrainedTokenizerBase") -> None:
    """Before training: tie an adapter to its base if that is a folder, and forget any earlier tie."""
    if base := local_base(model):
        tie_to_base(model, tokenizer, base)
    else:
        untie(tokenizer)


def tie_to_base(model: "PeftModel", tokenizer: "PreTrainedTokenizerBase", base: Path) -> None:
    """The saved adapter is to find its base from any working folder, and to notice if that has been trained anew."""
    model.active_peft_config.base_model_name_or_path = str(base)
    tokenizer.init_kwargs[_BASE_KEY] = _stamp(str(base))


def untie(tokenizer: "PreTrainedTokenizerBase") -> None:
    tokenizer.init_kwargs.pop(_BASE_KEY, None)


def _stamp(base: str) -> str:
    report = Path(base, REPORT_NAME)
    return hashlib.sha256(json.dumps(_stored(report)).encode()).hexdigest()[:16] if report.is_file() else "none"


def _stored(path: Path) -> dict[str, object]:
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (TypeError, ValueError):
        raise ValueError(f"{path} is damaged. Restore the file.") from None
