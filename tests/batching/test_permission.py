"""Records share a pass only through known code, and only as long as the model is the one that was checked."""

import contextlib
import functools
import types

import peft
import pytest
import torch
from torch import nn
from transformers import AttentionInterface, GPT2LMHeadModel, TrainerCallback
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.models.llama import modeling_llama

from hf_flashdp.batching import check
from hf_flashdp.batching.permission import foreign_code
from hf_flashdp.clipping.tape import Tape
from tests.batching.test_check import VOUCHED, Around, with_mlp
from tests.helpers import assert_same, clipped_sum, make_trainer, records, reference, shaken, tiny


def wrapped(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def own_attention(model, _):
    AttentionInterface.register("own", wrapped(sdpa_attention_forward))
    model.config._attn_implementation = "own"


CHANGES = {
    "a hook": lambda m, _: m.model.norm.register_forward_hook(lambda *_: None),
    "a backward hook": lambda m, _: m.model.norm.register_full_backward_hook(lambda *_: None),
    "a wrapper that copies __module__": lambda m, _: setattr(m.model.norm, "forward", wrapped(m.model.norm.forward)),
    "inside torch's wrapper": lambda m, _: setattr(m.model.norm, "forward", torch.no_grad()(lambda x: x)),
    "a patched class": lambda m, patch: patch.setattr(
        type(m.model.norm), "forward", wrapped(type(m.model.norm).forward)
    ),
    "a patched function": lambda _, patch: patch.setattr(modeling_llama, "eager_attention_forward", lambda *_: None),
    "an own attention": own_attention,
    "a class that claims torch's module": lambda m, _: setattr(
        m.model.norm, "__class__", type("Norm", (nn.Module,), {"__module__": "torch.nn", "forward": lambda _, x: x})
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_foreign_code_is_found_by_its_file(monkeypatch, name):
    model = tiny("llama")
    assert foreign_code(model) is None
    CHANGES[name](model, monkeypatch)
    assert foreign_code(model)


def test_a_global_hook_is_named_and_a_subclass_that_only_builds_is_no_stranger():
    class Built(GPT2LMHeadModel):
        def __init__(self, config):
            super().__init__(config)

    def watcher(*_):
        pass

    assert foreign_code(model := Built(tiny().config)) is None
    with nn.modules.module.register_module_forward_hook(watcher):
        assert foreign_code(model) == "the global hook watcher"


def test_own_code_is_vectorised_until_it_is_vouched_for_and_the_report_is_marked(tmp_path, capsys):
    model = with_mlp(Around(lambda self, x: self.inner(x)))
    for privacy, said in (({}, "because 'transformer.h.0.mlp' (Around) is not"), (VOUCHED, "go in batches"), ({}, "")):
        trainer = make_trainer(tmp_path, model, privacy=privacy)
        trainer.train()
        assert said in capsys.readouterr().err
        assert ("records_are_independent" in str(trainer.privacy_report())) == ("because" not in said)


def gathering(self, x):
    """Made-up records are never so long. Four rows are gathered, all of them the first record's."""
    return x if x.shape[1] != 12 else x + self.inner(x[0, :4]).sum(0) * (torch.arange(len(x)) == 0)[:, None, None]


def test_a_layer_that_the_check_never_saw_is_not_cut_into_equal_parts(tmp_path):
    model = with_mlp(Around(gathering))
    assert_same(clipped_sum(tmp_path, model, records(), VOUCHED), reference(model, records(), 1.0))


def test_a_layer_whose_layout_differs_from_the_checked_one_is_not_either(tmp_path):
    def sometimes(self, x):
        return gathering(self, x) if x.shape[1] == 12 else self.inner(x.flatten(0, 1)).view_as(x)

    model = with_mlp(Around(sometimes))
    assert_same(clipped_sum(tmp_path, model, records(), VOUCHED), reference(model, records(), 1.0))


def test_activated_lora_is_clipped_record_by_record(tmp_path):
    config = peft.LoraConfig(r=2, task_type="CAUSAL_LM", alora_invocation_tokens=[65, 66])
    rows = [
        [*range(3, 3 + before), 65, 66, *range(20, 20 + after)] for before, after in ((9, 1), (1, 9), (4, 2), (2, 4))
    ]
    model, data = shaken(peft.get_peft_model(tiny("llama"), config)), [{"input_ids": r, "labels": r} for r in rows]
    assert_same(clipped_sum(tmp_path, model, data), reference(model, data, 1.0))


@pytest.mark.parametrize("how", ["attribute", "buffer", "hook"])
def test_a_change_between_steps_is_checked_again_even_if_vouched_for(tmp_path, how):
    layer = Around(lambda self, x: self.inner(x - x.mean(0) / 2 if self.is_on or self.switch else x))
    layer.is_on = False
    layer.register_buffer("switch", torch.zeros(()))

    class Change(TrainerCallback):
        def on_step_end(self, *_, **__):
            layer.is_on, _ = how == "attribute", layer.switch.data.fill_(how == "buffer")
            if how == "hook" and not layer._forward_hooks:
                layer.register_forward_hook(lambda _, __, x: x - x.mean(0) / 2)

    args = {"max_steps": 2, "learning_rate": 0}
    trainer = make_trainer(tmp_path, model := with_mlp(layer), None, VOUCHED, args, callbacks=[Change()])
    layer.switch.zero_()
    trainer.train()
    assert_same({name: 4 * value for name, value in trainer.seen[1].items()}, reference(model, records(), 1.0))


def test_logging_saving_and_evaluating_do_not_run_the_check_again(tmp_path, monkeypatch):
    checks, padded = [], check.padded
    monkeypatch.setattr(check, "padded", lambda *args: checks.append(1) or padded(*args))
    args = {"max_steps": 3, "logging_steps": 1, "save_strategy": "steps", "save_steps": 1, "eval_strategy": "steps"}
    for model in (tiny(), peft.get_peft_model(tiny("llama"), peft.LoraConfig(r=2))):
        make_trainer(tmp_path, model, args=args, eval_dataset=records([5], seed=1)).train()
    assert len(checks) == 2


def test_a_fault_of_ours_on_real_records_is_raised_and_chooses_no_slower_path(tmp_path, monkeypatch):
    class Break(TrainerCallback):
        def on_step_begin(self, *_, **__):
            monkeypatch.setattr(Tape, "expect", lambda self, _: 1 / (self.rows == 1))

    with pytest.raises(ZeroDivisionError):
        make_trainer(tmp_path, callbacks=[Break()]).train()


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, ZeroDivisionError])
def test_in_the_check_an_error_is_named_and_leaves_no_trace_but_memory_is_raised(tmp_path, capsys, error):
    def failing(self, x):
        if len(x) > 1:
            nn.utils.parametrize.register_parametrization(self.inner, "weight", nn.Tanh())  # and never taken off
            raise error
        return self.inner(x)

    model = with_mlp(Around(failing))
    with pytest.raises(error) if error is torch.OutOfMemoryError else contextlib.nullcontext():
        make_trainer(tmp_path, model, privacy=VOUCHED).train()
        assert "batches raise ZeroDivisionError" in capsys.readouterr().err
    assert type(model.transformer.h[0].mlp.inner) is nn.Linear


def test_containers_and_weights_are_put_back_whatever_records_came(tmp_path):
    def keeping(self, x):
        if x.shape[1] == 12:
            self.bank.append(12), self.lengths.add(12), self.nested["all"].append(12), setattr(self.notes, "last", 12)
            self.centre.data += x.detach().mean()
            self.inner.bias.data = self.inner.bias.data + 1
        return self.inner(x)

    model = with_mlp(layer := Around(keeping))
    layer.lengths, layer.nested, layer.notes = set(), {"all": []}, types.SimpleNamespace()
    layer.centre, bias = nn.Parameter(torch.zeros(2), requires_grad=False), layer.inner.bias.detach().clone()
    make_trainer(tmp_path, model, args={"learning_rate": 0}).train()
    assert (layer.bank, layer.lengths, layer.nested, vars(layer.notes)) == ([], set(), {"all": []}, {})
    assert not layer.centre.any() and torch.equal(layer.inner.bias.cpu(), bias)


def test_a_write_to_a_weight_too_large_to_copy_stops_the_run_and_leaves_no_epsilon(tmp_path, monkeypatch):
    def writing(self, x):
        self.inner.weight.data[0, 0] += 1e-6 * (x.shape[1] == 12)
        return self.inner(x)

    monkeypatch.setattr("hf_flashdp.core.state._COPIED_BYTES", 0)
    trainer = make_trainer(tmp_path, with_mlp(Around(writing)), privacy={"noise_multiplier": 1.0})
    with pytest.raises(ValueError, match=r"changes the parameter 'transformer\.h\.0\.mlp\.inner\.weight'"):
        trainer.train()
    assert not trainer.seen and trainer.privacy_report().total_epsilon is None
