import json
import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM

from hf_flashdp.cli import main
from tests.helpers import DATA, launch, needs_data, tiny, true_epsilon


def result(folder, name="privacy.json"):
    return json.loads((folder / "out" / name).read_text())


def test_a_run_saves_the_model_its_report_and_its_evaluation(tmp_path, flags, notes, held_out, capsys):
    assert main(["train", *flags, "--train_file", notes, "--validation_file", held_out]) == 0
    report, metrics = result(tmp_path), result(tmp_path, "eval_results.json")
    assert (report["dataset_size"], report["steps"]) == (20, 2) and "16 tokens" in report["unit"]
    assert metrics["perplexity"] == pytest.approx(torch.tensor(metrics["eval_loss"]).exp().item())
    assert "Held-out loss after" in capsys.readouterr().out
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "out").config.model_type == "gpt2"
    assert main(["train", *flags, "--train_file", notes, "--max_steps", "3", "--resume_from_checkpoint", "true"]) == 0
    assert result(tmp_path)["steps"] == 3


def test_without_validation_data_there_is_no_evaluation(tmp_path, flags, notes):
    assert main(["train", *flags, "--train_file", notes, "--eval_strategy", "steps", "--do_eval"]) == 0
    assert result(tmp_path)["dataset_size"] == 20 and not (tmp_path / "out/eval_results.json").exists()


@pytest.mark.parametrize("streaming", ["true", "false"])
@pytest.mark.parametrize("splits", [["train"], ["train", "validation"]], ids=len)
def test_a_dataset_folder_pre_trains_llama(tmp_path, monkeypatch, flags, splits, streaming):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "datasets")
    (tmp_path / "corpus").mkdir()
    for split in splits:
        (tmp_path / f"corpus/{split}.csv").write_text("body\n" + "NA\n" * (split == "train") + f"{split} set\n" * 9)
    model = ["--model_type", "llama", "--tokenizer_name", flags[1], "--config_overrides"]
    model.append("hidden_size=16,intermediate_size=8,num_hidden_layers=1,num_attention_heads=2,vocab_size=8")
    data = ["--dataset_name", str(tmp_path / "corpus"), "--streaming", streaming, "--text_column", "body"]
    assert main(["train", *flags[2:], *model, *data, "--do_eval"]) == 0
    assert result(tmp_path)["dataset_size"] == 10 and result(tmp_path, "config.json")["model_type"] == "llama"
    assert (tmp_path / "out/eval_results.json").exists() == ("validation" in splits)


def test_lora_with_whole_documents_as_units(tmp_path, flags, notes):
    units = ["--privacy_unit_column", "document", "--max_records_per_unit", "2"]
    assert main(["train", *flags, "--train_file", notes, "--lora_r", "2", *units]) == 0
    assert result(tmp_path)["dataset_size"] == 10 and "one document" in result(tmp_path)["unit"]
    assert (tmp_path / "out/adapter_model.safetensors").is_file()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--train_file", "nowhere.txt"], "nowhere.txt does not exist"),
        (["--text_column", "body"], "no column 'body'"),
        (["--train_file", "empty.txt"], "is empty"),
        (["--validation_file", "notes.txt"], "is the training file"),
        (["--dataset_name", "x"], "exactly one"),
        (["--target_epsilon", "-1"], "target_epsilon must be"),
        (["--target_epsilon", "0.001"], "budget allows no step"),
        (["--target_epsilom", "1"], "Did you mean 'target_epsilon'"),
        (["--max_steps", "x"], "max_steps"),
        (["--block_size", "65"], "64 positions"),
        (["--per_device_train_batch_size", "21"], "expected batch size"),
        (["--model_name_or_path", "./nothing"], "does not exist"),
        (["--config_overrides", "n_layr=1"], "Did you mean 'n_layer'"),
        (["--resume_from_checkpoint", "true"], "no checkpoint"),
    ],
    ids=str,
)
def test_bad_input_gets_one_message_and_no_training(tmp_path, monkeypatch, flags, notes, capsys, change, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.txt").write_text(" \n\n")
    assert main(["train", *flags, "--train_file", notes, *change]) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert "hf-flashdp: error: " in last and message in last and not list(tmp_path.glob("out/*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "options"),
    [("single.yaml", []), ("cpu_2proc.yaml", ["--pipeline_stages", "2"]), ("fsdp2.yaml", [])],
    ids=["single", "pipeline", "fsdp"],
)
def test_accelerate_launches_the_command_and_each_rank_loads_its_part(
    tmp_path, flags, notes, held_out, config, options
):
    tiny().save_pretrained(tmp_path / "base", max_shard_size="10KB")
    (tmp_path / "base/model.safetensors").unlink(missing_ok=True)
    command = [
        "-m",
        "hf_flashdp",
        "train",
        *flags,
        "--train_file",
        notes,
        "--learning_rate",
        "0",
        "--use_cpu",
        *options,
    ]
    command += ["--validation_file", held_out]
    code, output = launch(*command, config=config, processes=1 if config == "single.yaml" else 2)
    assert code == 0, output[-4000:]
    assert ("FSDP2" in result(tmp_path)["layout"]) == ("fsdp" in config)
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "out").state_dict()
    assert all(torch.equal(saved[name], value) for name, value in tiny().state_dict().items())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_a_pipeline_initialises_its_stages_like_the_model_and_unlike_each_other(tmp_path, flags, notes, kind):
    tiny(kind, hidden_size=64).config.save_pretrained(tmp_path / "base")
    options = ["--config_name", flags[1], "--train_file", notes, "--learning_rate", "0", "--pipeline_stages", "2"]
    code, output = launch("-m", "hf_flashdp", "train", *flags[2:], *options)
    assert code == 0, output[-4000:]
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    for name, expected in AutoModelForCausalLM.from_config(model.config).named_parameters():
        assert model.get_parameter(name).norm().item() == pytest.approx(expected.norm().item(), rel=0.15), name
    firsts = [parameter[-1, -1].item() for parameter in model.parameters() if parameter.ndim == 2]
    assert len(set(firsts)) == len(firsts)


@pytest.mark.slow
@needs_data
def test_the_fineweb_recipe_trains_at_reduced_size(tmp_path, flags):
    smaller = ["--config_overrides", "n_layer=1,n_embd=32,n_head=2", "--gradient_accumulation_steps", "2"]
    data = ["--train_file", str(DATA / "fineweb-edu/sample.jsonl"), "--max_train_samples", "100"]
    assert main(["train", "gpt2_fineweb_edu", *flags[2:6], *flags[8:], *smaller, *data]) == 0
    report = result(tmp_path)
    assert report["steps"] == 2 and 0.49 < report["epsilon"] <= 0.5 and "join_documents" in report["unit"]


def test_a_continued_adapter_counts_its_base_and_a_configuration_alone_counts_nothing(tmp_path, flags, notes):
    def steps(name, *start):
        assert main(["train", *flags[2:], *start, "--train_file", notes, "--output_dir", str(tmp_path / name)]) == 0
        return sum(
            entry["steps"] for entry in json.loads((tmp_path / name / "privacy.json").read_text())["total_history"]
        )

    assert steps("full", *flags[:2]) == 2
    assert steps("lora", "--model_name_or_path", str(tmp_path / "full"), "--lora_r", "2") == 4
    assert steps("more", "--model_name_or_path", str(tmp_path / "lora")) == 6
    assert steps("scratch", "--config_name", str(tmp_path / "full")) == 2
    assert steps("tuned", *flags[:2], "--earlier_runs", str(tmp_path / "more"), str(tmp_path / "scratch")) == 10


def test_a_private_evaluation_plans_for_the_commands_two_and_one_more(tmp_path, flags, notes, capsys):
    options = ["--train_file", notes, "--validation_file", str(shutil.copy(notes, tmp_path / "ward.txt"))]
    assert main(["train", *flags, *options]) == 2 and "private_eval_epsilon" in capsys.readouterr().err
    assert main(["train", *flags, *options, "--private_eval_epsilon", "1"]) == 0
    evaluations = [stretch for stretch in result(tmp_path)["stretches"] if stretch["kind"] == "training evaluation"]
    assert len(evaluations) == 2 and 0.99 < true_epsilon([(evaluations[0]["noise_multiplier"], 1, 3)], 1e-5) <= 1
    assert not [key for key in result(tmp_path, "eval_results.json") if "second" in key or "runtime" in key]


def test_resuming_another_runs_checkpoint_moves_the_finished_model_aside_and_keeps_the_card(tmp_path, flags, notes):
    command = ["train", *flags, "--train_file", notes]
    assert main([*command, "--output_dir", str(tmp_path / "other"), "--save_steps", "1"]) == main(command) == 0
    first, card = result(tmp_path), tmp_path / "out/README.md"
    card.write_text("My own words.\n" + card.read_text())
    assert main([*command, "--resume_from_checkpoint", str(tmp_path / "other/checkpoint-1")]) == 0
    assert json.loads((tmp_path / "out-previous-1/privacy.json").read_text()) == first != result(tmp_path)
    assert "My own words." in card.read_text() and card.read_text().count("## Differential privacy") == 1
