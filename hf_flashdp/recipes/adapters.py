"""LoRA: new adapters, and a folder that holds one as the model to start from."""

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING

from ..spending.storage import REPORT_NAME
from .options import ModelOptions

if TYPE_CHECKING:
    from peft import PeftModel
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_CONFIG_NAME = "adapter_config.json"
_BASE_KEY = "hf_flashdp_base"  # of tokenizer_config.json, since peft drops unknown keys of its own file


def base_of(name: str | None) -> str | None:
    """The model under the adapter in the folder `name`. Any other name is its own base."""
    path = Path(name or "", _CONFIG_NAME)
    if not (name and path.is_file()):
        return name
    base = _stored(path).get("base_model_name_or_path")
    if not (base and isinstance(base, str)):
        raise ValueError(f"{path} names no base model. Put its name or folder there, as base_model_name_or_path.")
    if Path(base).is_absolute() and not Path(base).is_dir():
        raise ValueError(f"{name} is an adapter for {base}, which does not exist. Correct that path in {path}.")
    if Path(base, _CONFIG_NAME).is_file() or _stamp(base) != _stored(Path(name, "tokenizer_config.json")).get(
        _BASE_KEY, _stamp(base)
    ):
        raise ValueError(
            f"{name} is an adapter for the model that was in {base}, and another is there now, so its privacy "
            f"statement would not hold. Put the earlier model's folder in {path}, as base_model_name_or_path."
        )
    return base


def added(model: "PreTrainedModel", options: ModelOptions) -> "PeftModel":
    from peft import LoraConfig, get_peft_model

    assert options.lora_r is not None
    targets = options.lora_target_modules
    config = LoraConfig(
        r=options.lora_r,
        lora_alpha=options.lora_alpha or 2 * options.lora_r,
        target_modules=targets.split(",") if isinstance(targets, str) and targets != "all-linear" else targets,
        fan_in_fan_out=model.config.model_type == "gpt2",
        task_type="CAUSAL_LM",
    )
    return get_peft_model(model, config)


def continued(base: "PreTrainedModel", options: ModelOptions) -> "PeftModel":
    """The folder's own adapter, trainable again."""
    from peft import PeftConfig, PeftModel, get_peft_model

    folder = options.model_name_or_path
    config = PeftConfig.from_pretrained(folder)
    for key, field in (("lora_r", "r"), ("lora_alpha", "lora_alpha")):
        if (given := getattr(options, key)) not in (None, own := getattr(config, field, None)):
            raise ValueError(f"training goes on with its own {key}={own}, which cannot become {given}. Unset {key}.")
    if options.pipeline_stages > 1:
        raise ValueError("a pipeline cannot load an adapter. Unset pipeline_stages.")
    if options.dry_run:
        config.inference_mode = False
        return get_peft_model(base, config)
    model = PeftModel.from_pretrained(base, folder, is_trainable=True)
    model.name_or_path = folder  # where its privacy.json is
    return model


def local_base(model: "PreTrainedModel | PeftModel") -> Path | None:
    """The folder that an adapter will need whenever it is loaded."""
    name = model.active_peft_config.base_model_name_or_path if hasattr(model, "peft_config") else None
    return Path(name).resolve() if name and Path(name).is_dir() else None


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
