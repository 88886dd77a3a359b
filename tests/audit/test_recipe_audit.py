import json
import re
from types import SimpleNamespace

import pytest
import yaml
from transformers import PreTrainedTokenizerFast

from hf_flashdp.audit.recipe_audit import RecipeAudit
from hf_flashdp.audit.text_canaries import Planted
from hf_flashdp.cli import main
from hf_flashdp.core.units import Units
from hf_flashdp.recipes.options import parse
from hf_flashdp.spending.storage import read_runs
from tests.helpers import launch, tiny, true_epsilon


@pytest.fixture
def recipe(tmp_path):
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["[UNK]", "[EOS]", *(f"w{number}" for number in range(1998))]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, "[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    special = {"unk_token": "[UNK]", "eos_token": "[EOS]"}
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, **special).save_pretrained(tmp_path / "base")
    tiny(vocab_size=2000, num_hidden_layers=1).save_pretrained(tmp_path / "base")
    rows = "".join(f"p{number % 20},w{number} w{number % 7} w3\n" for number in range(60))
    (tmp_path / "notes.csv").write_text("patient,text\n" + rows)
    paths = {"model_name_or_path": "base", "train_file": "notes.csv", "output_dir": "out", "cache_dir": "cache"}
    keys = {key: str(tmp_path / name) for key, name in paths.items()}
    keys |= {"target_epsilon": 1, "per_device_train_batch_size": 20, "num_train_epochs": 1, "learning_rate": 0.01}
    keys |= {"block_size": 32, "disable_tqdm": True}
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(keys))
    return str(tmp_path / "recipe.yaml")


@pytest.fixture
def same_canaries(monkeypatch):
    """How much an attack on 100 canaries shows varies with their words and coins."""
    monkeypatch.setattr("hf_flashdp.audit.text_canaries.secrets", SimpleNamespace(randbits=lambda _: 0))


def lower_bounds(output):
    return [float(value) for value in re.findall(r"ε ≥ ([\d.]+)", output)]


@pytest.mark.usefixtures("same_canaries")
def test_canaries_are_found_without_privacy_and_nothing_but_ledger_and_plots_is_kept(recipe, tmp_path, capsys):
    wishes = "--save_steps 1 --push_to_hub true --report_to tensorboard --eval_strategy steps --validation_file no.txt"
    assert main(["audit", recipe, "--compare", "--num_train_epochs", "3", *wishes.split()]) == 0
    private, _, ordinary = capsys.readouterr().out.partition("OUTSIDE THE GUARANTEE")
    assert lower_bounds(private)[0] <= 1 and lower_bounds(ordinary)[0] > 1.5 and "--earlier_runs" in private
    assert "loss" not in private + ordinary
    kept = {path.name for path in (tmp_path / "out").rglob("*")}
    assert kept == {"privacy_ledger.json", "audit.png"} and (tmp_path / "out-outside-the-guarantee.png").exists()


def test_an_audit_says_what_it_could_not_show_and_what_its_folder_counts(recipe, tmp_path, capsys):
    assert main(["audit", recipe, "--max_steps", "1"]) == 0
    assert "Consistent" in capsys.readouterr().out
    assert main(["audit", recipe, "--max_steps", "1", "--target_epsilon", "4"]) == 0
    output = capsys.readouterr().out
    # All 100 guesses are right with chance 0.01 / 4 where the odds of each are e^2.785; δ takes a little off.
    assert "Consistent" not in output and 2.5 < float(re.search(r"would show (\d\.\d+)", output)[1]) < 2.79
    steps = [entry for run in read_runs(tmp_path / "out").values() for entry in run.own("training").entries]
    total = float(re.search(r"and ([\d.]+) with the earlier runs", output)[1])
    assert len(steps) == 2 and total == pytest.approx(true_epsilon(steps, 1e-5, 1e-3), rel=0.03)


def test_a_dry_run_counts_the_canaries(recipe, capsys):
    assert main(["audit", "--compare", recipe, "--dry_run", "--num_records", "60"]) == 0
    assert "N = 160" in capsys.readouterr().out


@pytest.mark.usefixtures("same_canaries")
def test_a_run_without_noise_is_a_violation(recipe, monkeypatch, capsys):
    monkeypatch.setattr("flashdp_kernels.torch_backend.TorchBackend.add_noise", lambda *_: None)
    assert main(["audit", recipe, "--num_train_epochs", "5", "--dp_backend", "torch"]) == 1
    assert "VIOLATION" in capsys.readouterr().out


@pytest.mark.parametrize("units", ["", "--privacy_unit_column patient --max_records_per_unit 2"])
def test_a_later_run_counts_what_the_audit_spent(recipe, tmp_path, units):
    flags = [recipe, "--max_steps", "2", "--per_device_train_batch_size", "10", *units.split()]
    assert main(["audit", *flags]) == 0
    (audit,) = read_runs(tmp_path / "out").values()
    assert audit.own("training").entries[0][1:] == (10 / ((20 if units else 60) + 100), 2)  # whatever the coins were
    assert main(["train", *flags, "--output_dir", str(tmp_path / "real"), "--earlier_runs", str(tmp_path / "out")]) == 0
    report = json.loads((tmp_path / "real/privacy.json").read_text())
    assert report["starting_model_epsilon"] is None
    steps = [*audit.own("training").entries, (report["noise_multiplier"], report["sampling_rate"], 2)]
    assert report["total_epsilon"] == pytest.approx(true_epsilon(steps, report["total_delta"], 1e-3), rel=0.03)


def test_each_audit_tosses_its_own_coins(recipe):
    first, second = (RecipeAudit(parse([recipe]), 120, 0.9).canaries for _ in range(2))
    assert first.is_member.tolist() != second.is_member.tolist() and not first.ids.equal(second.ids)


def test_each_canary_is_a_unit_and_only_members_have_labels(recipe):
    audit = RecipeAudit(parse([recipe, "--privacy_unit_column", "patient", "--max_records_per_unit", "2"]), 120, 0.9)
    canaries, corpus = audit.canaries, audit._assembly.train
    planted = Planted(corpus, canaries, keeps_places=True)
    assert Units(planted, "patient", 2).count == 20 + 120
    assert [bool((planted[60 + n]["labels"] >= 0).any()) for n in range(120)] == canaries.is_member.tolist()
    assert len(canaries.labels[canaries.labels >= 0].unique()) == 120 * 16
    assert len(Planted(corpus, canaries, keeps_places=False)) == 60 + canaries.is_member.sum()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--pipeline_stages 2", "Unset fsdp and pipeline_stages"),
        ("--canaries 5", "100 canaries"),
        ("--lr 1", "learning_"),
    ],
)
def test_bad_input_spends_nothing(recipe, tmp_path, capsys, flags, words):
    assert main(["audit", recipe, *flags.split()]) == 2
    assert words in capsys.readouterr().err and not list((tmp_path / "out").glob("*"))


@pytest.mark.slow
def test_two_processes_share_the_canaries_and_their_coins(recipe, tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import os, runpy, secrets\nimport numpy.random\n"
        "secrets.randbits = lambda _: int(os.environ['RANK'])\n"  # each would choose others, the same every time
        "runpy.run_module('hf_flashdp', run_name='__main__')\n"
    )
    status, output = launch(script, "audit", recipe, "--compare", "--num_train_epochs", "5", "--insecure_seed", "0")
    private, ordinary = lower_bounds(output)
    assert status == 0 and private <= 1 and ordinary > 1.5, output


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.usefixtures("same_canaries")
def test_distilgpt2_gives_its_canaries_away_without_privacy(recipe, capsys):
    flags = "--model_name_or_path distilbert/distilgpt2 --num_train_epochs 3 --learning_rate 5e-4 --compare"
    assert main(["audit", recipe, *flags.split()]) == 0
    private, ordinary = lower_bounds(capsys.readouterr().out)
    assert private <= 1 and ordinary > 1.5


def test_audits_in_one_folder_stay_under_the_cap_together(recipe, capsys):
    audit = ["audit", recipe, "--max_steps", "1", "--max_total_epsilon", "1.02"]
    assert main(audit) == 0 and "With 95% confidence" in capsys.readouterr().out
    assert main(audit) == 2 and "above max_total_epsilon" in capsys.readouterr().err


def test_canaries_use_no_token_past_the_embedding(recipe, tmp_path):
    tokenizer = PreTrainedTokenizerFast.from_pretrained(tmp_path / "base")
    tokenizer.add_tokens([f"added{number}" for number in range(500)])
    tokenizer.save_pretrained(tmp_path / "base")
    assert RecipeAudit(parse([recipe]), 100, 0.99).canaries.ids.max() < 2000
