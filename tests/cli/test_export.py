"""An export is the model that was trained, for every task and kind of adapter."""

import json
from pathlib import Path

import peft
import pytest
import torch
import transformers as tf
from safetensors.torch import load_file

from hf_flashdp import PrivacyArguments, PrivateRun
from hf_flashdp.cli import main
from hf_flashdp.recipes import models
from hf_flashdp.spending import reader
from tests.helpers import VOCABULARY, make_trainer, records, tiny, tiny_tokenizer

NAMES = {0: "low", 1: "middle", 2: "high"}
TEXT = "ward"
# peft's task, the family, the base's class, the trained class, and a record's labels.
TASKS = {
    "text-generation": ("CAUSAL_LM", "llama", tf.AutoModelForCausalLM, tf.AutoModelForCausalLM, None),
    "text-classification": ("SEQ_CLS", "bert", tf.AutoModelForMaskedLM, tf.AutoModelForSequenceClassification, 1),
    "token-classification": ("TOKEN_CLS", "bert", tf.AutoModel, tf.AutoModelForTokenClassification, [0, 1, 2, 1, 0]),
    "fill-mask": (None, "bert", tf.AutoModelForMaskedLM, tf.AutoModelForMaskedLM, None),
    "text-to-text": ("SEQ_2_SEQ_LM", "t5", tf.AutoModelForSeq2SeqLM, tf.AutoModelForSeq2SeqLM, None),
}
ADAPTERS = {
    "whole": None,
    "lora": peft.LoraConfig,
    "dora": lambda **task: peft.LoraConfig(use_dora=True, **task),
    "ia3": peft.IA3Config,
    "loha": lambda **task: peft.LoHaConfig(target_modules=r".*\.(q|query|q_proj)", **task),
    "layer norms": lambda **task: peft.LNTuningConfig(target_modules=r".*(_?[nN]orm)", **task),
}
QUICK = {("text-classification", "lora"), ("text-to-text", "ia3")}


def base_in(folder, family, kind, **config):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    if family == "t5":
        sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    torch.manual_seed(0)
    settings = {"vocab_size": VOCABULARY, "initializer_range": 0.2, **sizes, **config}
    kind.from_config(tf.AutoConfig.for_model(family, **settings)).save_pretrained(folder / "base")
    return folder / "base"


def trained(folder, model, labels=None, tokenizer=None):
    rows = [row | ({} if labels is None else {"labels": labels}) for row in records([5] * 4)]
    args = {"max_steps": 2, "optim": "adamw_torch", "learning_rate": 0.05}
    more = {"processing_class": tokenizer or tiny_tokenizer(), "data_collator": tf.default_data_collator}
    trainer = make_trainer(folder / "run", model, rows, {"noise_multiplier": 1.0}, args, **more)
    trainer.train()
    trainer.save_model()
    return model.eval()


def export(folder, *flags):
    return main(["export", str(folder / "run"), str(folder / "out"), *flags])


def stored_names(folder):
    return set(load_file(folder / "model.safetensors"))


def logits(model):
    ids = torch.tensor([[5, 9, 12, 7]])
    return model(input_ids=ids, **{"decoder_input_ids": ids} if model.config.is_encoder_decoder else {}).logits


def assert_exported(folder, model, kind=tf.AutoModelForCausalLM):
    assert export(folder) == 0
    torch.testing.assert_close(
        logits(whole := kind.from_pretrained(folder / "out")), logits(model), rtol=1e-3, atol=1e-4
    )
    assert not reader.checked(folder / "out").figures.weights_changed
    return whole


@pytest.mark.parametrize(
    ("task", "adapter"),
    [pytest.param(t, a, marks=() if (t, a) in QUICK else pytest.mark.slow) for t in TASKS for a in ADAPTERS],
)
def test_each_task_and_adapter_answers_as_the_trained_model_does(tmp_path, task, adapter):
    task_type, family, base_kind, kind, labels = TASKS[task]
    model = kind.from_pretrained(base_in(tmp_path, family, base_kind), **{} if labels is None else {"id2label": NAMES})
    if ADAPTERS[adapter]:
        model = peft.get_peft_model(model, ADAPTERS[adapter](task_type=task_type))
    whole = assert_exported(tmp_path, trained(tmp_path, model, labels), kind)
    if labels is None:  # tied weights are stored once
        assert stored_names(tmp_path / "out") == stored_names(tmp_path / "base")
    given = tiny_tokenizer()(TEXT, return_tensors="pt")
    if whole.can_generate():
        texts = [each.generate(input_ids=given.input_ids, max_new_tokens=6, do_sample=False) for each in (whole, model)]
        assert texts[0].tolist() == texts[1].tolist()
    elif labels is not None:
        answers = tf.pipeline(task, str(tmp_path / "out"), device="cpu")(TEXT)
        scores, classes = model(input_ids=given.input_ids).logits.softmax(-1).max(-1)
        assert [each.get("label", each.get("entity")) for each in answers] == [NAMES[int(c)] for c in classes.flatten()]
        assert [each["score"] for each in answers] == pytest.approx(scores.flatten().tolist(), abs=1e-4)


@pytest.mark.parametrize(
    "lora",
    [
        {"target_modules": ["q_proj", "lm_head"]},
        {"target_modules": ["embed_tokens"]},
        {"modules_to_save": ["embed_tokens", "lm_head"]},
        {"trainable_token_indices": [5, 9]},
    ],
    ids=str,
)
def test_an_adapter_on_a_tied_and_resized_table(tmp_path, lora):
    model = tf.AutoModelForCausalLM.from_pretrained(
        base_in(tmp_path, "llama", tf.AutoModelForCausalLM, tie_word_embeddings=True)
    )
    model.resize_token_embeddings(model.config.vocab_size + 2)
    model.lm_head.out_features = model.config.vocab_size  # peft reads it, and transformers 5.3 leaves it as it was
    assert_exported(tmp_path, trained(tmp_path, peft.get_peft_model(model, peft.LoraConfig("CAUSAL_LM", **lora))))


def adapted(folder, config=None, **more):
    model = tf.AutoModelForCausalLM.from_pretrained(base_in(folder, "llama", tf.AutoModelForCausalLM))
    return peft.get_peft_model(model, config or peft.LoraConfig("CAUSAL_LM"), **more)


def test_a_named_adapter_with_unfrozen_weights_and_its_generation_settings(tmp_path):
    model = adapted(tmp_path, adapter_name="clinic")
    model.get_base_model().model.norm.requires_grad_(True)  # which peft does not save
    model.generation_config.eos_token_id = [2, 17]
    assert assert_exported(tmp_path, trained(tmp_path, model)).generation_config.eos_token_id == [2, 17]
    options = models.ModelOptions(model_name_or_path=str(tmp_path / "run"))
    loaded = models.load_model(options, models.load_config(options)).eval()  # as generate and train load it
    torch.testing.assert_close(logits(loaded), logits(model))


@pytest.mark.slow
def test_an_adapter_on_a_quantised_base(tmp_path):
    pytest.importorskip("bitsandbytes")
    base = base_in(tmp_path, "llama", tf.AutoModelForCausalLM, hidden_size=64, intermediate_size=64)
    quantised = tf.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    model = tf.AutoModelForCausalLM.from_pretrained(base, quantization_config=quantised, device_map={"": "cpu"})
    trained(tmp_path, peft.get_peft_model(model, peft.LoraConfig("CAUSAL_LM")))
    assert export(tmp_path) == 0
    wanted, found = logits(model.train()), logits(tf.AutoModelForCausalLM.from_pretrained(tmp_path / "out"))
    assert (found - wanted).norm() < 0.02 * wanted.norm()


def test_what_would_be_another_model_is_refused_and_nothing_is_written(tmp_path, capsys):
    trained(tmp_path, adapted(tmp_path))
    base_in(tmp_path, "llama", tf.AutoModelForCausalLM, initializer_range=0.3)
    assert export(tmp_path) == 2 and "is not the model that was trained" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    base_in(tmp_path, "llama", tf.AutoModelForCausalLM)
    assert export(tmp_path, "--dtype", "bfloat16") == 0


def test_a_stored_adapter_with_its_extras_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1] / "spending/format_4")
    assert main(["export", "adapter", str(tmp_path)]) == 0
    assert tf.AutoConfig.from_pretrained(tmp_path).id2label == NAMES
    assert reader.checked(tmp_path).figures.total_history == [
        {"noise_multiplier": 1.0, "sampling_rate": 1.0, "steps": 2}
    ]


def test_what_cannot_be_merged_is_refused_by_name(tmp_path, capsys):
    prompt = peft.AdaptionPromptConfig(task_type="CAUSAL_LM", adapter_len=2, adapter_layers=1)
    trained(tmp_path, adapted(tmp_path, prompt))
    assert export(tmp_path) == 2 and "ADAPTION_PROMPT adapter that cannot be merged" in capsys.readouterr().err


def test_a_processors_and_sentence_transformers_files_fill_the_empty_folder(tmp_path):
    trained(tmp_path, tiny("llama"))
    files = {"preprocessor_config.json": {}, "1_Pooling/config.json": {}, "config_sentence_transformers.json": {}}
    files["modules.json"] = [{"path": ""}, {"path": "1_Pooling"}]
    for name, content in (files | {"notes/config.json": {}}).items():
        (tmp_path / "run" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "run" / name).write_text(json.dumps(content))
    (out := tmp_path / "out").mkdir(0o700)
    assert export(tmp_path) == 0 and out.stat().st_mode & 0o777 == 0o700
    assert set(files) < set(reader.checked(out).files) and not (out / "notes").exists()


def test_a_base_that_was_changed_a_little_in_memory_is_refused_by_export_and_generate(tmp_path, capsys):
    model = adapted(tmp_path)
    model.get_base_model().model.layers[0].mlp.up_proj.weight.data[0] *= 1.02
    trained(tmp_path, model)
    assert export(tmp_path) == 2 == main(["generate", str(tmp_path / "run"), "--prompt", "a"])
    assert capsys.readouterr().err.count("is not the model that was trained") == 2


def test_a_weight_that_the_base_lacks_comes_back_on_resuming_and_without_extras_is_refused(tmp_path, capsys):
    base, rows = base_in(tmp_path, "bert", tf.AutoModelForMaskedLM), [row | {"labels": 1} for row in records([5] * 4)]
    models = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        model = tf.AutoModelForSequenceClassification.from_pretrained(base)
        models.append(model := peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS")))
        args = {"save_strategy": "steps", "save_steps": 1}
        make_trainer(tmp_path / "first", model, rows, {"noise_multiplier": 1.0}, args).train(seed == 2)
    torch.testing.assert_close(*(logits(model.eval()) for model in models))
    model.save_pretrained(tmp_path / "run")
    assert export(tmp_path) == 2 and "'bert.pooler.dense.weight' is neither" in capsys.readouterr().err


class OwnClass(tf.GPT2LMHeadModel):
    pass


def test_a_model_of_ones_own_class_is_handed_over_as_it_was_saved(tmp_path, capsys):
    model = trained(tmp_path, OwnClass(tiny().config))
    assert export(tmp_path) == 2 and "needs no export" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert main(["report", str(tmp_path / "run")]) == 0
    assert torch.equal(OwnClass.from_pretrained(tmp_path / "run").lm_head.weight, model.lm_head.weight.cpu())


def test_a_loops_checkpoint_is_exported_by_way_of_a_saved_model(tmp_path, capsys):
    def run(model, **more):
        rows = [{key: torch.tensor(value) for key, value in row.items()} for row in records()]
        privacy = PrivacyArguments(noise_multiplier=1.0)
        return PrivateRun(model, rows, privacy, batch_size=4, steps=1, output_dir=tmp_path / "run", **more)

    with run(model := tiny()) as first:
        for _ in first:
            torch.optim.SGD(model.parameters(), 0.1).step()
            checkpoint = first.save_checkpoint()
    assert main(["export", str(checkpoint), str(tmp_path / "out")]) == 2 and "resume it" in capsys.readouterr().err
    run(tiny(), resume_from_checkpoint=checkpoint).save_model()
    assert export(tmp_path) == 0
    assert torch.equal(tf.GPT2LMHeadModel.from_pretrained(tmp_path / "out").lm_head.weight, model.lm_head.weight)
    assert reader.checked(tmp_path / "out").figures.total_epsilon == first.privacy_report().total_epsilon
