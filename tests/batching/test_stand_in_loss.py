"""A model's own loss is trained on, though it equals the usual one when the check looks."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.nn import functional
from transformers import GPT2LMHeadModel, TrainerCallback

from tests.helpers import assert_same, clipped_sum, records, reference, shaken, tiny

DATA = [*records([9, 4, 12]), {"input_ids": [5, 6, 7], "labels": [-100] * 3}]


class WarmUp(TrainerCallback):
    """A penalty that is zero until the first step. It is no part of the model, so no change is seen."""

    def __init__(self, is_skipped_at_zero=False):
        self.weight, self.is_skipped_at_zero = 0.0, is_skipped_at_zero

    def on_step_begin(self, *args, **kwargs):
        self.weight = 0.5

    def added_to(self, loss, logits):
        return loss if self.is_skipped_at_zero and not self.weight else loss + self.weight * logits.square().mean()


def in_forward(penalty):
    class Penalised(GPT2LMHeadModel):
        def forward(self, input_ids, attention_mask=None, labels=None, **_):
            output = super().forward(input_ids, attention_mask=attention_mask, labels=labels)
            if labels is not None:
                output.loss = penalty.added_to(output.loss, output.logits)
            return output

    return shaken(Penalised(tiny().config))


def under_an_adapter(penalty):
    config = LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    return shaken(get_peft_model(in_forward(penalty), config))


def in_loss_function(penalty):
    usual = (model := tiny()).loss_function
    model.loss_function = lambda logits, *args, **kwargs: penalty.added_to(usual(logits, *args, **kwargs), logits)
    return model


def in_a_hook(penalty):
    def hook(module, inputs, output):
        if output.loss is not None:
            output.loss = penalty.added_to(output.loss, output.logits)

    (model := tiny()).register_forward_hook(hook)
    return model


@pytest.mark.parametrize("build", [in_forward, under_an_adapter, in_loss_function, in_a_hook])
@pytest.mark.parametrize("vouched", [False, True])
def test_a_term_that_starts_at_zero_is_kept(tmp_path, build, vouched):
    model = build(penalty := WarmUp(is_skipped_at_zero=not vouched))
    actual = clipped_sum(tmp_path, model, DATA, {"records_are_independent": vouched}, callbacks=[penalty])
    assert penalty.weight
    assert_same(actual, reference(model, DATA, 1.0))


def test_it_is_kept_for_each_record_of_a_unit(tmp_path):
    """This is where FSDP2's refusal of such a model leads."""
    data = [{**record, "user": index % 4} for index, record in enumerate(records([9, 4, 12, 7, 5, 6]))]
    model, by_user = in_forward(penalty := WarmUp()), {"privacy_unit_column": "user", "max_records_per_unit": 2}
    actual = clipped_sum(tmp_path, model, data, by_user, callbacks=[penalty])
    assert_same(actual, reference(model, [data[user::4] for user in range(4)], 1.0))


class WrittenOut(GPT2LMHeadModel):
    def forward(self, input_ids, attention_mask=None, labels=None):
        output = super().forward(input_ids, attention_mask=attention_mask)
        if labels is not None:
            output["loss"] = functional.cross_entropy(output.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())
        return output


@pytest.mark.parametrize(("vouched", "path"), [(False, "vectorised\n"), (True, "go in batches\n")])
def test_the_usual_loss_written_out_has_padded_batches_only_if_vouched_for(tmp_path, capsys, vouched, path):
    torch.manual_seed(0)
    model = shaken(WrittenOut(tiny().config))
    assert_same(clipped_sum(tmp_path, model, DATA, {"records_are_independent": vouched}), reference(model, DATA, 1.0))
    assert path in "".join(capsys.readouterr())
