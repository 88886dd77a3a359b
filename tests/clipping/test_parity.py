"""With σ = 0 and q = 1, a step equals plain autograd run one record at a time."""

import copy

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoModelForTokenClassification

from flashdp_kernels.backend import Method
from flashdp_kernels.torch_backend import TorchBackend
from hf_flashdp.clipping.clipper import BatchClipper
from hf_flashdp.fusions import attention as shortcuts
from hf_flashdp.losses import head
from tests.helpers import assert_same, clipped_sum, layer_groups, make_trainer, records, reference, shaken, tiny

BACKENDS = ["torch", "triton"]


def check(folder, model, data=None, max_norm=0.1, tolerance=1e-4, args=None, **privacy):
    data = data or records()
    flat, automatic = privacy.get("clipping") == "flat", privacy.get("clipping_function") == "automatic"
    actual = clipped_sum(folder, model, data, {"per_sample_max_grad_norm": max_norm, **privacy}, args)
    assert_same(actual, reference(model, data, max_norm, flat, automatic), tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("max_norm", [0.1, 1e6], ids=["clipped", "unclipped"])
@pytest.mark.parametrize("tied", [True, False], ids=["tied", "untied"])
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_every_parameter_matches(tmp_path, kind, tied, max_norm, backend):
    check(tmp_path, tiny(kind, tie_word_embeddings=tied), max_norm=max_norm, dp_backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("function", ["abadi", "automatic"])
@pytest.mark.parametrize("clipping", ["flat", "adaptive"])
def test_every_mode_matches(tmp_path, clipping, function, backend):
    check(tmp_path, tiny(), clipping=clipping, clipping_function=function, dp_backend=backend)


@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
@pytest.mark.parametrize("tied", [True, False], ids=["tied", "untied"])
@pytest.mark.parametrize("method", list(Method))
def test_every_norm_method_matches(tmp_path, monkeypatch, method, tied, clipping):
    monkeypatch.setattr(TorchBackend, "method", lambda *_: method)
    check(tmp_path, tiny(tie_word_embeddings=tied), max_norm=3.0, clipping=clipping, dp_backend="torch")


@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
@pytest.mark.parametrize("cap", [0, 5000, 2**30], ids=["recomputed", "partly kept", "kept"])
@pytest.mark.parametrize("lengths", [(9, 4, 12, 7), (40, 30, 35, 20)], ids=["logit gradient", "product"])
def test_a_tied_head_matches_whatever_its_store_holds(tmp_path, monkeypatch, lengths, cap, clipping):
    monkeypatch.setattr(head, "STORE_CAP_BYTES", cap)
    monkeypatch.setattr(head, "_LOGIT_BYTES", 1)  # one record a block
    sizes, lend = [], head.Store.lend
    monkeypatch.setattr(head.Store, "lend", lambda store, *args: (lend(store, *args), sizes.append(store.nbytes))[0])
    args = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 1}
    check(tmp_path, tiny(), records(lengths), args=args, clipping=clipping)
    assert max(sizes) <= cap and (max(sizes) > 0) == (cap > 0)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("qwen3", {}),
        ("mistral", {"sliding_window": 4}),
        ("gemma2", {"final_logit_softcapping": 0.5}),
        ("gpt_neox", {}),
        ("opt", {}),
        ("cohere", {"logit_scale": 0.25}),
        ("granite", {"logits_scaling": 4.0}),
        ("phi", {}),
        ("bloom", {}),
        ("falcon", {}),
        ("gptj", {}),
    ],
)
def test_other_families_match_with_the_fused_head_in_full_batches(tmp_path, capsys, monkeypatch, kind, config):
    rows, row_losses = [], head.FusedHead.row_losses
    monkeypatch.setattr(head.FusedHead, "row_losses", lambda *args: (rows.append(args[1].rows), row_losses(*args))[1])
    check(tmp_path, tiny(kind, **config))
    assert rows[-2:] == [2, 2] and "will pass through" not in capsys.readouterr().err


def test_soft_capped_logits_match_on_triton(tmp_path):
    check(tmp_path, tiny("gemma2", final_logit_softcapping=0.5), dp_backend="triton")


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_gradient_checkpointing_matches(tmp_path, kind, reentrant):
    args = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": reentrant}}
    check(tmp_path, tiny(kind), args=args)


@pytest.mark.parametrize("backend", [*BACKENDS, "torch with matrix units"])
@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_mixed_precision_is_as_close_to_float32_as_autocast_is(tmp_path, monkeypatch, device, precision, backend):
    if "units" in backend:
        monkeypatch.setattr(TorchBackend, "product_dtype", lambda _, dtype: dtype)
    model, data = tiny().to(device), records((40, 30, 9, 4))
    exact = reference(model, data, 3.0)
    with torch.autocast(device.type, {"bf16": torch.bfloat16, "fp16": torch.float16}[precision], cache_enabled=False):
        rounded = reference(model, data, 3.0)
    privacy = {"per_sample_max_grad_norm": 3.0, "dp_backend": backend.split()[0]}
    actual = clipped_sum(tmp_path, model, data, privacy, {precision: True})
    errors = [sum((result[name] - exact[name]).square().sum() for name in exact).sqrt() for result in (actual, rounded)]
    assert 0 < errors[0] < 3 * errors[1]


def test_a_model_held_in_bfloat16_trains(tmp_path):
    check(tmp_path, tiny("llama").bfloat16(), tolerance=0.05)


@pytest.mark.parametrize("frozen", ["wte", "weight", "bias", "h.", "ln_"])
def test_partly_frozen_models_match(tmp_path, frozen):
    model = tiny()
    for name, parameter in model.named_parameters():
        parameter.requires_grad = frozen not in name
    check(tmp_path, model)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out", "ignore:Model .*tie_word")
@pytest.mark.parametrize(
    ("kind", "options", "privacy"),
    [
        ("gpt2", {}, {}),
        ("llama", {"target_modules": "all-linear"}, {"clipping": "flat"}),
        ("llama", {}, {"dp_backend": "triton"}),
        ("llama", {"target_modules": ["q_proj", "lm_head"]}, {}),
        ("llama", {"modules_to_save": ["lm_head", "norm"]}, {}),
    ],
)
def test_lora_matches(tmp_path, kind, options, privacy):
    check(tmp_path, shaken(get_peft_model(tiny(kind), LoraConfig(r=2, task_type="CAUSAL_LM", **options))), **privacy)


@pytest.mark.parametrize(
    "labels", [[0, 2, 1, 1], [0.5, -1.0, 2.0, 0.0], [[0.0, 1.0, 1.0]] * 4], ids=["classes", "regression", "multi-label"]
)
@pytest.mark.parametrize("kind", ["bert", "roberta", "gpt2"])
def test_sequence_classification_matches(tmp_path, kind, labels):
    model = tiny(kind, AutoModelForSequenceClassification, num_labels=1 if labels[0] == 0.5 else 3)
    check(tmp_path, model, [{**record, "labels": label} for record, label in zip(records(), labels, strict=True)])


def test_per_example_loss_matches_and_evaluates(tmp_path):
    def per_example_loss(outputs, labels):
        losses = torch.nn.functional.cross_entropy(outputs.logits.mT, labels, reduction="none")
        return losses.sum(1) / (labels != -100).sum(1)

    model = tiny("bert", AutoModelForTokenClassification, num_labels=3)
    data = [{**record, "labels": [token % 3 for token in record["input_ids"]]} for record in records()]
    assert_same(clipped_sum(tmp_path, model, data, per_example_loss=per_example_loss), reference(model, data, 1.0))
    trainer = make_trainer(tmp_path, model, data[1:] * 2, per_example_loss=lambda *args: 2 * per_example_loss(*args))
    inputs = {key: torch.tensor([value], device=model.device) for key, value in data[0].items()}
    assert trainer.evaluate(data[:1])["eval_loss"] == pytest.approx(2 * model(**inputs).loss.item())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
def test_a_users_records_are_clipped_together(tmp_path, clipping, backend):
    users = ["a", "b", "a", "c", "d", "a", "b", "c"]
    data = [{**record, "user": user} for record, user in zip(records((9, 4, 12, 7, 5, 6, 3, 8)), users, strict=True)]
    model = tiny()
    privacy = {"privacy_unit_column": "user", "max_records_per_unit": 3, "clipping": clipping, "dp_backend": backend}
    args = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 1}
    units = [[record for record in data if record["user"] == user] for user in "abcd"]
    assert_same(clipped_sum(tmp_path, model, data, privacy, args), reference(model, units, 1.0, clipping == "flat"))


def test_a_record_without_labels_adds_nothing(tmp_path):
    data = records()
    data[1]["labels"] = [-100] * 4
    check(tmp_path, tiny(), data)


def test_a_module_called_twice_is_clipped_once(tmp_path):
    model = tiny("llama")
    model.model.layers[1].mlp = model.model.layers[0].mlp
    model.model.layers[1].input_layernorm.weight = model.model.norm.weight
    check(tmp_path, model)


def test_token_types_reuse_the_tied_embedding(tmp_path):
    check(tmp_path, tiny(), [{**record, "token_type_ids": record["input_ids"][::-1]} for record in records()])


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_clip_groups_cover_the_model_and_their_bounds_make_up_c(tmp_path, kind):
    model = tiny(kind)
    groups = make_trainer(tmp_path, copy.deepcopy(model), privacy={"per_sample_max_grad_norm": 3.0}).clip_groups
    assert sorted(sorted(group.parameter_names) for group in groups) == sorted(map(sorted, layer_groups(model)))
    assert sum(group.max_norm**2 for group in groups) == pytest.approx(9.0)


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("kind", ["gpt2", "opt"])
def test_blocked_attention_matches(tmp_path, monkeypatch, kind, checkpointing):
    calls, attention = [], shortcuts.attention
    monkeypatch.setattr(shortcuts, "attention", lambda *args: (calls.append(args[3] is None), attention(*args))[1])
    dropout = {"attn_pdrop" if kind == "gpt2" else "attention_dropout": 1e-12}  # on, but it drops nothing
    args = {"gradient_checkpointing": checkpointing, "use_cpu": True}
    data = records((140, 140, 130, 9))
    data[2]["attention_mask"] = [1, 1, 0] + [1] * 127  # padding alone needs no mask
    data[2]["labels"] = [*data[2]["labels"][:2], -100, *data[2]["labels"][3:]]
    check(tmp_path, tiny(kind, max_position_embeddings=140, **dropout), data, args=args)
    assert set(calls) == {True, False}


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_a_loaded_checkpoint_matches_after_an_evaluation(tmp_path, kind):
    model = tiny(kind)
    model.save_pretrained(tmp_path / "base")
    loaded, args = type(model).from_pretrained(tmp_path / "base"), {"eval_on_start": True}
    trainer = make_trainer(tmp_path, loaded, args=args, eval_dataset=records([5]))
    trainer.train()
    assert_same({name: 4 * value for name, value in trainer.seen[0].items()}, reference(model, records(), 1.0))


def test_a_plain_module_without_tokens_matches(tmp_path):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.GroupNorm(1, 5), torch.nn.Linear(5, 1))
    data = [{"input": torch.randn(3), "labels": torch.randn(1)} for _ in range(4)]
    expected = reference(model, data, 1.0, loss=lambda m, r: (m(r["input"][None]) - r["labels"]).square().sum())
    assert_same(clipped_sum(tmp_path, model, data, per_example_loss=lambda y, t: (y - t).square().sum(1)), expected)


@pytest.mark.parametrize("is_causal", [True, False])
def test_only_a_causal_model_gets_its_padded_batches_without_a_mask(tmp_path, monkeypatch, is_causal):
    masks, accumulate = [], BatchClipper.accumulate
    monkeypatch.setattr(
        BatchClipper, "accumulate", lambda *args: (masks.append("attention_mask" in args[1].inputs), accumulate(*args))
    )
    model = tiny("bert", is_decoder=is_causal)
    data = [{**record, "attention_mask": [1] * len(record["input_ids"])} for record in records((9, 4, 12, 7, 6, 6))]
    for record in data[4:]:
        record["attention_mask"][2] = 0  # a mask that means something stays
        record["labels"] = [*record["labels"][:2], -100, *record["labels"][3:]]
    actual = clipped_sum(tmp_path, model, data, args={"gradient_accumulation_steps": 3})
    assert_same(actual, reference(model, data, 1.0))
    assert sorted(masks[-3:]) == [not is_causal, not is_causal, True]  # on a GPU, a made-up batch goes first
