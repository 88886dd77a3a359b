"""Which task a model is for. Its class only suggests one: the check before training compares the losses."""

from torch import nn
from transformers.models.auto import modeling_auto as auto

from . import inputs
from .objectives import Objective
from .record_tasks import Classification, MultipleChoice, QuestionAnswering
from .token_tasks import CausalLM, Seq2Seq, TokenClassification, TokenLabels


def task_of(model: nn.Module) -> Objective:
    base = inputs.without_adapters(model)
    names = [cls.__name__ for cls in type(base).__mro__]

    def is_for(ending: str, *listed: str) -> bool:
        return any(name.endswith(ending) or name in listed for name in names)

    if not hasattr(getattr(base, "config", None), "num_labels"):
        return Objective(model)
    if is_for("ForImageClassification"):
        return Classification(model, inputs.pixels(model))
    if getattr(base, "main_input_name", "input_ids") != "input_ids":
        return Objective(model)
    if is_for("ForSequenceClassification"):
        return Classification(model, inputs.tokens(model))
    if is_for("ForTokenClassification"):
        return TokenClassification(model)
    if is_for("ForMultipleChoice"):
        return MultipleChoice(model)
    if is_for("ForQuestionAnswering", *auto.MODEL_FOR_QUESTION_ANSWERING_MAPPING_NAMES.values()):
        return QuestionAnswering(model)
    generates = is_for("ForConditionalGeneration", *auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES.values())
    if generates and inputs.is_encoder_decoder(model):
        return Seq2Seq(model)
    if generates or is_for("ForCausalLM", *auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()):
        return CausalLM(model)
    if is_for("ForMaskedLM", *auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES.values()):
        return TokenLabels(model)
    return Objective(model)
