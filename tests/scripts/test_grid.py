import importlib

import pytest
from transformers import AutoModel

from tests.helpers import ROOT, tiny, tiny_tokenizer


@pytest.mark.slow
def test_the_grid_goes_around_the_automatic_run_and_repeats_none(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts"), monkeypatch.chdir(tmp_path)
    grid = importlib.import_module("grid")
    monkeypatch.setattr(grid, "RATES", (3,))
    tiny("bert", AutoModel, num_hidden_layers=1).save_pretrained("base"), tiny_tokenizer().save_pretrained("base")
    for name, numbers in (("train.csv", range(64)), ("public.csv", range(70, 80))):
        (tmp_path / name).write_text("text,label\n" + "".join(f"note {n},{n % 2}\n" for n in numbers))
    keys = "--task classification --model_name_or_path base --train_file train.csv --validation_file public.csv"
    keys += " --labels 0 1 --noise_multiplier 2 --num_train_epochs 0.25 --output_dir out --save_strategy no"
    automatic, *others = results = grid.run(keys.split())
    assert [run["batch"] for run in results] == [8, 4, 16]
    assert all(run["rate"] == pytest.approx(3 * automatic["rate"], rel=0.05) for run in others)
    assert grid.run(keys.split()) == results
