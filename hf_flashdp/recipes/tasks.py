"""The tasks of `train`: their keys, and which models fit each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import transformers
from transformers import PreTrainedConfig
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from ..arguments import option


class Task(NamedTuple):
    """What transformers and peft call a task."""

    head: str  # as in AutoModelForCausalLM
    peft_name: str

    @property
    def auto_class(self) -> Any:
        return getattr(transformers, f"AutoModelFor{self.head}")

    @property
    def has_classes(self) -> bool:
        return self.head.endswith("Classification")

    def was_learnt_by(self, config: PreTrainedConfig) -> bool:
        """Whether the checkpoint was saved with this task's classifying head."""
        return self.has_classes and any(name.endswith(self.head) for name in config.architectures or ())


TASKS = {
    "causal_lm": Task("CausalLM", "CAUSAL_LM"),
    "classification": Task("SequenceClassification", "SEQ_CLS"),
    "token_classification": Task("TokenClassification", "TOKEN_CLS"),
    "seq2seq": Task("Seq2SeqLM", "SEQ_2_SEQ_LM"),
}


@dataclass(frozen=True)
class TaskOptions:
    """The recipe keys that say what is to be learnt."""

    task: str = field(default="causal_lm", metadata={"help": f"{', '.join(TASKS)}.", "choices": list(TASKS)})
    label_column: str | None = option(None, "A text's class, or its words' tags. The default is 'label', or 'tags'.")
    labels: list[str] | None = field(
        default=None, metadata={"help": "The classes, each as VALUE or VALUE=NAME. Unset, finding them costs ε."}
    )
    auto_settings: bool | None = option(
        None, "Choose every unset training setting. The default is true, but for causal_lm."
    )

    def __post_init__(self) -> None:
        if (self.label_column or self.labels) and not TASKS[self.task].has_classes:
            raise ValueError(
                f"task={self.task} would ignore label_column and labels. Set task to classification or "
                "token_classification, or unset them."
            )

    @property
    def is_automatic(self) -> bool:
        return self.task != "causal_lm" if self.auto_settings is None else self.auto_settings

    def names(self) -> dict[str, str] | None:
        """Each label that the user gave, as it stands in the data, with the name that the model is to answer with."""
        if self.labels is None:
            return None
        if isinstance(self.labels, Mapping):
            pairs = [(str(value), str(name or value)) for value, name in self.labels.items()]
        else:
            listed = str(self.labels[0]).split(",") if len(self.labels) == 1 else self.labels
            parts = (str(each).partition("=") for each in listed)
            pairs = [(value, name or value) for value, _, name in parts]
        names = {value.strip(): name.strip() for value, name in pairs}
        if len(set(names.values())) < max(2, len(pairs)) or not all([*names, *names.values()]):
            raise ValueError("labels needs two or more, none blank or repeated, as in --labels 0=negative 1=positive.")
        return names


def refuse_unfit_model(task: str, config: PreTrainedConfig, name: str | None) -> None:
    """transformers would build many of these without a word. `name` is the checkpoint, if there is one."""
    model = name or config.model_type
    is_masked = config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES
    is_decoder = getattr(config, "is_decoder", False) or getattr(config, "causal", False)
    learnt = [other for other, kind in TASKS.items() if name and kind.was_learnt_by(config)]
    if learnt and not TASKS[task].has_classes:
        problem = f"is a classifier, so it writes no text. Train it with --task {learnt[0]}, and run it with `pipeline`"
    elif task == "causal_lm" and config.is_encoder_decoder:
        problem = "is an encoder-decoder, not a causal language model. Train it with --task seq2seq"
    elif task == "causal_lm" and is_masked and not is_decoder:
        problem = (
            "is an encoder, which sees the token that it would have to predict, so it cannot learn or write text. "
            "Train it with --task classification or token_classification"
        )
    elif task == "seq2seq" and not config.is_encoder_decoder:
        problem = "is no encoder-decoder. Choose one, such as T5, or train a causal language model without --task"
    else:
        return
    raise ValueError(f"{model} {problem}.")
