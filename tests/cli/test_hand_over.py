import hashlib
import json
import re
import shutil

import peft
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

from hf_flashdp.cli import main
from tests.helpers import ROOT, make_trainer, tiny, tiny_tokenizer, true_epsilon

IDS = torch.tensor([[5, 6, 7]])


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("hf_flashdp.report.plot.write_plot", lambda *_: None)


def stored(folder):
    return json.loads((folder / "privacy.json").read_text())


def edit(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))


@pytest.fixture
def trained(tmp_path, flags, notes):
    """Two steps at σ = 1 and q = 0.1: each of the ten notes is two records."""
    assert main(["train", *flags, "--train_file", notes]) == 0
    return tmp_path / "out"


def test_an_export_computes_as_its_adapter_and_names_nothing_of_the_owners(tmp_path, flags, notes, trained, capsys):
    adapter, given = tmp_path / "adapter", tmp_path / "given"
    lora = ["--model_name_or_path", str(trained), "--lora_r", "2", "--learning_rate", "0.1"]
    assert main(["train", *flags, "--train_file", notes, *lora, "--output_dir", str(adapter)]) == 0
    assert main(["export", str(adapter), str(given)]) == 0
    base = AutoModelForCausalLM.from_pretrained(trained)
    before, wanted = base(IDS).logits, peft.PeftModel.from_pretrained(base, adapter)(IDS).logits
    torch.testing.assert_close(AutoModelForCausalLM.from_pretrained(given)(IDS).logits, wanted, atol=1e-4, rtol=0)
    assert (before - wanted).abs().max() > 1e-2
    assert stored(given)["total_epsilon"] == pytest.approx(true_epsilon([(1, 0.1, 4)], 1e-5, 1e-3), rel=0.02)
    traces = json.loads((adapter / "tokenizer_config.json").read_text())["hf_flashdp_framing"]["traces"]
    handed = b"".join(path.read_bytes() for path in given.iterdir())
    assert len(traces) == 2 and not any(word.encode() in handed for word in (str(tmp_path), *traces[0], *traces[1]))
    assert main(["report", str(given)]) == 0
    assert (given / "model.safetensors").stat().st_mode == (given / "config.json").stat().st_mode
    assert main(["export", str(adapter), str(given)]) == 2 and "Name a new folder" in capsys.readouterr().err
    for folder in (adapter, given):
        body = (folder / "README.md").read_text(encoding="utf-8").split("---\n", 2)[2]
        assert body.lstrip().startswith("<!-- privacy statement -->")


def test_a_classifiers_adapter_is_exported_with_its_head(tmp_path):
    tiny(auto=AutoModelForSequenceClassification, pad_token_id=0).save_pretrained(tmp_path / "base")
    base = AutoModelForSequenceClassification.from_pretrained(tmp_path / "base")
    model = peft.get_peft_model(base, peft.LoraConfig(r=2, task_type="SEQ_CLS", fan_in_fan_out=True))
    data = [{"input_ids": [5, 6, 7 + number], "labels": number % 2} for number in range(4)]
    trainer = make_trainer(tmp_path / "out", model, data, {"noise_multiplier": 1.0})
    trainer.train()
    trainer.save_model()
    assert main(["export", str(tmp_path / "out"), str(tmp_path / "given")]) == 0
    given = AutoModelForSequenceClassification.from_pretrained(tmp_path / "given")
    torch.testing.assert_close(given(IDS).logits, model.eval()(IDS).logits, atol=1e-4, rtol=0)


def test_the_report_is_one_page_and_fails_for_a_folder_that_was_changed(tmp_path, trained, capsys):
    capsys.readouterr()
    assert main(["report", str(trained)]) == 0
    page = capsys.readouterr().out
    order = ["What is protected", "The total", "What it means", "Not covered", "Date", "Versions", "Weights", "Poisson"]
    assert sorted(order, key=page.index) == order and len(page.splitlines()) < 50 and torch.__version__ in page
    assert hashlib.sha256((trained / "model.safetensors").read_bytes()).hexdigest() in page
    plain, technical = page.split("In technical terms")
    assert "abadi" in technical and "abadi" not in plain and "Base model:" in plain
    assert page.count("-differential privacy") == page.count("Unit:") == 1
    found = [float(cell) for cell in re.findall(r"([\d.]+)%", page.split("Found at most")[1].splitlines()[0])]
    assert found == sorted(found) and all(f > rate for f, rate in zip(found, (0.1, 1, 5, 10, 50), strict=True))
    other = stored(trained)["stretches"][0] | {"id": "another"}
    for index, (change, words) in enumerate(
        [
            (lambda folder: shutil.copy(tmp_path / "base/model.safetensors", folder), "are not those"),
            (lambda folder: shutil.copy(folder / "model.safetensors", folder / "model-2.safetensors"), "are not those"),
            (lambda folder: edit(folder / "privacy.json", lambda data: data | {"total_epsilon": 1}), "adds up to"),
            (lambda folder: edit(folder / "config.json", lambda data: data | {"hf_flashdp_history": [other]}), "count"),
        ]
    ):
        change(folder := shutil.copytree(trained, tmp_path / f"copy-{index}"))
        for command in (["report", str(folder)], ["export", str(folder), str(tmp_path / "given")]):
            assert main(command) == 2 and words in capsys.readouterr().err
    assert main(["report", str(tmp_path / "base")]) == 2 and "no ε is known" in capsys.readouterr().err


def test_a_statement_of_an_early_format_is_reported_without_a_hash(tmp_path, capsys):
    for version in (1, 2):
        tiny().save_pretrained(
            folder := shutil.copytree(ROOT / f"tests/spending/format_{version}", tmp_path / str(version))
        )
        assert main(["report", str(folder)]) == 0 and "no hash was recorded" in capsys.readouterr().out


def test_weights_that_carry_a_history_have_a_known_epsilon(tmp_path, trained, capsys):
    bare, total = tmp_path / "bare", stored(trained)["total_epsilon"]
    AutoModelForCausalLM.from_pretrained(trained).save_pretrained(bare)
    tiny_tokenizer().save_pretrained(bare)
    samples = tmp_path / "samples.jsonl"
    assert main(["generate", str(bare), "--prompt", "a", "--max_new_tokens", "2", "--output_file", str(samples)]) == 0
    assert json.loads((tmp_path / "samples.jsonl.privacy.json").read_text())["total_epsilon"] == total
    assert main(["report", str(bare)]) == 0 and "no hash was recorded" in capsys.readouterr().out
    assert main(["export", str(bare), str(tmp_path / "given")]) == 0
    assert stored(tmp_path / "given")["total_epsilon"] == total
    capsys.readouterr()
    assert main(["report", str(tmp_path / "given")]) == 0 and "Caution" in capsys.readouterr().out
    plan = ["budget", "-N", "10", "--batch_size", "2", "--steps", "2", "--sigma", "1", "--json", "--earlier_runs"]
    assert main([*plan, str(bare), str(trained)]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["total_epsilon"] == pytest.approx(true_epsilon([(1, 0.1, 2), (1, 0.2, 2)], 1e-5, 1e-3), rel=0.02)


def test_a_dry_run_spends_what_the_cap_has_left(tmp_path, trained, capsys):
    plan = ["train", "--dry_run", "--model_name_or_path", str(tmp_path / "base"), "--num_records", "16"]
    plan += ["--max_steps", "3", "--earlier_runs", str(trained), "--max_total_epsilon", "6"]
    assert main(plan) == 0
    output = capsys.readouterr().out
    sigma, total = (float(re.search(rf"{name} = (\d+\.?\d*)", output)[1]) for name in ("σ", "total ε"))
    assert 5.8 < true_epsilon([(1, 0.1, 2), (sigma, 0.5, 3)], 1e-5, 1e-3) <= total <= 6
    assert main([*plan, "--target_epsilon", "6"]) == 2 and "above max_total_epsilon" in capsys.readouterr().err
