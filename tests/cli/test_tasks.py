"""Classifiers, taggers and encoder-decoders from the command, and automatic settings."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch
import transformers
from transformers import AutoModel, AutoModelForSequenceClassification

from hf_flashdp.cli import main
from tests.helpers import VOCABULARY, launch, tiny, tiny_tokenizer, true_epsilon

WARDS = {"aaa": "routine", "bbb": "urgent", "ccc": "emergency"}
PLACES = "--model_name_or_path base --output_dir out --cache_dir cache --disable_tqdm true"
EASY = f"{PLACES} --noise_multiplier 0 --insecure_seed 0 --save_strategy no"
EASY += " --per_device_train_batch_size 32 --gradient_accumulation_steps 1"
CLASSIFY = "train --task classification --train_file train.csv"
pytestmark = pytest.mark.filterwarnings("ignore:insecure_seed is", "ignore:noise_multiplier=0")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tiny("bert", AutoModel, num_hidden_layers=1))
    for name, numbers in (("train.csv", range(150)), ("public.csv", range(150, 180))):
        rows = (
            f"P{number},{word * 3} {number:03},{ward}\n"
            for number in numbers
            for word, ward in [[*WARDS.items()][number % 3]]
        )
        Path(name).write_text("patient,text,label\n" + "".join(rows))


def save(model):
    shutil.rmtree("base", ignore_errors=True)
    model.save_pretrained("base"), tiny_tokenizer().save_pretrained("base")


def t5():
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    ids = {"vocab_size": VOCABULARY, "pad_token_id": 0, "eos_token_id": 2, "decoder_start_token_id": 0}
    return transformers.T5ForConditionalGeneration(transformers.T5Config(**sizes, **ids))


def run(line):
    assert main(line.split()) == 0


def stored(name):
    return json.loads(Path("out", name).read_text())


def total_by_another_accountant():
    report = stored("privacy.json")
    history = [(part["noise_multiplier"], part["sampling_rate"], part["steps"]) for part in report["total_history"]]
    return true_epsilon(history, report["total_delta"] - report["threshold_delta"], 1e-3)


def answers():
    run("export out given")
    classify = transformers.pipeline("text-classification", "given", device="cpu")
    return [answer["label"] for answer in classify([f"{word * 3} 777" for word in WARDS])]


def test_a_classifier_learns_and_answers_with_the_given_names(capsys):
    run(f"{CLASSIFY} {EASY} --labels routine urgent=soon emergency --max_steps 20 --validation_file public.csv")
    assert answers() == ["routine", "soon", "emergency"]
    assert stored("eval_results.json")["eval_recall_soon"] == 1 and stored("privacy.json")["label_counts"] == 0
    assert re.search(r"commonest class scores 33.3%.*soon +100.0% +100.0%", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    ("run_keys", "trains"),
    [
        ("--num_records 10000 --target_epsilon 8 --num_train_epochs 1", "--lora_target_modules none"),
        ("--num_records 67349 --target_epsilon 3 --num_train_epochs 1", "--lora_r 8"),
        ("--num_records 67349 --target_epsilon 3 --max_steps 40", "--lora_target_modules none"),
        ("--num_records 67349 --target_epsilon 3 --max_steps 132", "--lora_r 8"),
        ("--num_records 5000 --target_epsilon 1 --num_train_epochs 10", "--lora_target_modules none"),
    ],
)
def test_a_classifier_gets_an_adapter_only_with_enough_data_and_time(capsys, run_keys, trains):
    """On SST-2, an adapter scored no better than chance after one epoch of 10,000 rows. The last layer scored 77%."""
    run(f"{CLASSIFY} {PLACES} --labels routine urgent --dry_run {run_keys}")
    assert f"auto_settings chose {trains} " in capsys.readouterr().err


def test_a_misspelt_label_is_named_before_the_first_step(capsys):
    run(f"{CLASSIFY} {EASY} --labels routine Urgent emergency --max_steps 1 --validation_file public.csv")
    said = capsys.readouterr().err
    assert said.index("no validation row has the label 'Urgent'") < said.index("N = 150")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bert", "roberta", "distilbert", "gpt2"])
def test_a_classifier_with_an_adapter_is_exported_as_it_was_trained(family):
    save(tiny(family, AutoModel, num_hidden_layers=1))
    run(f"{CLASSIFY} {EASY} --labels routine,urgent,emergency --max_steps 30 --lora_r 2 --learning_rate 3e-2")
    assert answers() == list(WARDS.values())


@pytest.mark.slow
def test_found_labels_are_paid_for_once_and_a_rare_one_stays_in(capsys):
    with open("train.csv", "a") as file:
        file.write("P999,ddd,zebrafever\n" * 60)
    line = (
        f"{CLASSIFY} {PLACES} --target_epsilon 8 --max_steps 4 --privacy_unit_column patient --max_records_per_unit 2"
    )
    run(f"{line} --validation_file public.csv --private_eval_epsilon 8")
    said, report = "".join(capsys.readouterr()), stored("privacy.json")
    assert sorted(stored("config.json")["label2id"]) == sorted(WARDS.values()) and report["dataset_size"] == 151
    assert "zebra" not in said and not any(b"zebra" in path.read_bytes() for path in Path("out").rglob("*.*"))
    assert 7.8 < total_by_another_accountant() <= report["total_epsilon"] <= 8 and report["threshold_delta"] > 0
    assert re.search(r"urgent +[\d.]+% ± [\d.]+%", said)

    assert main(f"{line} --resume_from_checkpoint true --max_steps 5".split()) == 2
    assert "first run's keys" in capsys.readouterr().err
    run(f"{line} --resume_from_checkpoint true")
    assert stored("privacy.json")["total_history"] == report["total_history"]
    run(f"{line} --dry_run --num_records 151")
    assert f"σ = {report['noise_multiplier']:.4g} " in capsys.readouterr().out


@pytest.mark.slow
def test_a_tagger_learns_and_is_exported():
    sentences = [["ab"[number >> place & 1] for place in range(5)] for number in range(64)]
    rows = ({"tokens": words, "tags": [{"a": "O", "b": "NAME"}[word] for word in words]} for words in sentences)
    Path("tags.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    task = "train --task token_classification --train_file tags.jsonl --labels O NAME"
    run(f"{task} {EASY} --max_steps 30 --learning_rate 3e-2")
    run("export out given")
    model = transformers.AutoModelForTokenClassification.from_pretrained("given")
    assert model(torch.tensor([tiny_tokenizer().encode("b a a b")])).logits[0, ::2].argmax(1).tolist() == [1, 0, 0, 1]


@pytest.mark.slow
def test_an_encoder_decoder_learns_and_is_sampled_from():
    save(t5())
    Path("pairs.csv").write_text("prompt,completion\n" + "".join(f"{number},ok\n" for number in range(64)))
    run(f"train --task seq2seq --train_file pairs.csv {EASY} --max_steps 30 --learning_rate 2e-2 --lora_r 0")
    run("generate out --prompt 7 --prompt 12345 --do_sample false --max_new_tokens 5 --output_file made.jsonl")
    assert [json.loads(line)["text"] for line in Path("made.jsonl").read_text().splitlines()] == ["ok", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["", "--fsdp true --lora_r 2"], ids=["data parallel", "FSDP"])
def test_two_processes_find_the_same_labels_and_keep_the_budget(layout):
    line = f"{CLASSIFY} {PLACES} --target_epsilon 8 --max_steps 2 --validation_file public.csv {layout}"
    status, output = launch("-m", "hf_flashdp", *line.split())
    assert status == 0, output
    assert 7.8 < total_by_another_accountant() <= 8 and stored("privacy.json")["label_counts"] == 1
    assert set(answers()) <= set(WARDS.values())


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        (None, "", "is an encoder, which sees"),
        (None, "--dry_run --num_records 9", "is an encoder, which sees"),
        (None, "--task seq2seq", "is no encoder-decoder"),
        (t5, "", "--task seq2seq"),
        (lambda: tiny("gpt2", AutoModelForSequenceClassification), "", "is a classifier"),
        (tiny, "--label_column label", "would ignore label_column"),
        (tiny, "--lora_target_modules none", "head alone"),
        (None, "--task classification --labels yes no", "No row has one of the labels"),
        (None, "--task classification --labels urgent", "two or more"),
        (None, "--task classification --pipeline_stages 2", "only causal language models"),
        (None, "--task classification --max_total_epsilon 1", "above max_total_epsilon"),
        (None, "--task classification --validation_file copy.csv", "shares over a tenth"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_is_spent(capsys, model, flags, message):
    if model:
        save(model())
    shutil.copy("train.csv", "copy.csv")
    assert main(f"train --train_file train.csv {PLACES} --noise_multiplier 0.7 --max_steps 1 {flags}".split()) == 2
    assert message in capsys.readouterr().err and not Path("out/privacy_ledger.json").exists()


@pytest.mark.parametrize("auto", [AutoModel, AutoModelForSequenceClassification])
def test_generate_refuses_a_model_that_writes_no_text(capsys, auto):
    save(tiny("bert", auto))
    assert main(["generate", "base", "--prompt", "a"]) == 2 and "write" in capsys.readouterr().err


@pytest.mark.slow
def test_the_printed_flags_are_the_run_and_its_dry_run(capsys):
    save(tiny())
    line = f"train --train_file train.csv {PLACES} --noise_multiplier 1 --num_train_epochs 0.2 --learning_rate 0.00123"
    choices = []
    for more in ("--dry_run --num_records 150", ""):
        run(f"{line} --auto_settings true {more}")
        choices += re.findall("auto_settings chose (.*)", capsys.readouterr().err)
    assert choices[0] == choices[1] and "--lora_r" in choices[0] and "--learning_rate" not in choices[0]
    automatic = stored("privacy.json")
    assert torch.load("out/training_args.bin", weights_only=False).learning_rate == 0.00123
    run(f"{line} {choices[0]} --dry_run --num_records 150")
    assert f"expected batch = {automatic['expected_batch_size']}, " in capsys.readouterr().out
    assert automatic["per_sample_max_grad_norm"] == 0.1


def test_a_dry_run_gives_the_advice_of_a_real_one(capsys):
    save(tiny())
    run(f"train {PLACES} --noise_multiplier 1 --max_steps 2 --dry_run --num_records 150")
    assert "may learn little" in capsys.readouterr().err
