"""What a finished run leaves behind."""

import itertools
import json
import math
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hf_flashdp.core.randomness import Secret
from hf_flashdp.report.card import as_text
from tests.helpers import make_trainer, records, tiny

TIMES = ("runtime", "per_second", "preparation_time", "trainer_state.json")  # and a hash of them: not covered


def untimed(value):
    if isinstance(value, dict):
        return {key: untimed(item) for key, item in value.items() if not key.endswith(TIMES)}
    return [untimed(item) for item in value] if isinstance(value, list) else value


def finished_run(folder, data, **privacy):
    args = {"max_steps": 4, "logging_steps": 1, "save_strategy": "steps", "save_steps": 2, "optim": "adamw_torch"}
    args |= {"eval_strategy": "steps", "eval_steps": 2, "report_to": "tensorboard", "run_name": "run"}
    privacy = {"noise_multiplier": 1.0, "insecure_seed": 0, **privacy}
    trainer = make_trainer(folder, tiny(resid_pdrop=0.1), data, privacy, args, eval_dataset=records([5, 5], 9))
    output = trainer.train()
    trainer.save_model()
    trainer.save_state()
    trainer.create_model_card()
    return trainer, output


def contents(folder):
    found = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        name = str(path.relative_to(folder))
        if "tfevents" in name:
            events = EventAccumulator(str(path)).Reload()
            found["tracker"] = untimed(
                {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
            )
        elif name.endswith(".json"):
            found[name] = untimed(json.loads(path.read_text()))
        else:
            found[name] = path.read_bytes()
    return found


def test_the_data_reaches_nothing_except_through_the_noised_sum(tmp_path, monkeypatch):
    """With the clipped sums blanked out, runs on different data and draws must leave identical files."""
    monkeypatch.setattr("hf_flashdp.parallel.layout.Layout.noised_here", lambda self: [self._flat.zero_()])
    results = []
    for index, data in enumerate((records([5] * 12), records([30, 3, 17] * 4, seed=1))):
        monkeypatch.setattr("hf_flashdp.core.draws.poisson_draw", lambda *_, size=3 + 4 * index: torch.arange(size))
        for home in ("spending.account", "core.plan"):
            monkeypatch.setattr(f"hf_flashdp.{home}.new_id", map(str, itertools.count()).__next__)
        _, output = finished_run(tmp_path / "run", data)
        assert math.isnan(output.training_loss) and not {"train_loss", "total_flos"} & set(output.metrics)
        results.append(contents((tmp_path / "run").rename(tmp_path / str(index))))
    assert {"README.md", "tracker", "checkpoint-2/rng_state.pth", "checkpoint-4/optimizer.pt"} < set(results[0])
    assert [name for name in results[0] if results[0][name] != results[1][name]] == []
    assert len(results[0]["tracker"]["train/epsilon"]) >= 4 and "train/loss" not in results[0]["tracker"]


def test_no_key_is_saved_or_printed(tmp_path, monkeypatch, capfd):
    keys, key = set(), Secret.key
    monkeypatch.setattr(
        Secret, "key", lambda self, *label: (keys.update({self._key, made := key(self, *label)}), made)[1]
    )
    finished_run(tmp_path, records([5] * 12), insecure_seed=None)
    everything = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    everything += "".join(capfd.readouterr()).encode()
    assert len(keys) > 12 and not any(k[:8] in everything or k.hex()[:16].encode() in everything for k in keys)


def test_raw_metrics_are_logged_on_request_and_marked(tmp_path):
    args = {"logging_steps": 1, "include_num_input_tokens_seen": "non_padding"}
    trainer = make_trainer(tmp_path, privacy={"log_raw_train_metrics": True}, args=args)
    output = trainer.train()
    trainer.save_model()
    assert output.training_loss > 3 and trainer.state.total_flos > 0 and trainer.state.num_input_tokens_seen == 32
    saved = json.loads((tmp_path / "privacy.json").read_text(), parse_constant=pytest.fail)
    assert saved["log_raw_train_metrics"] is True and saved["epsilon"] == math.inf
    assert "log_raw_train_metrics" in str(trainer.privacy_report())


def test_a_run_leaves_one_statement_and_a_plot(tmp_path):
    trainer, _ = finished_run(tmp_path, records([5] * 12))
    trainer.save_model()
    card = (tmp_path / "README.md").read_text()
    assert card.count("## Differential privacy") == 1 and "Training hyperparameters" in card
    for word in ("Unit", "Adjacency", "Poisson", "PRV", "ε =", "δ =", "hyperparameter search", "(privacy.png)"):
        assert word in card
    assert (tmp_path / "privacy.png").read_bytes().startswith(b"\x89PNG")


def test_names_in_the_model_card_stay_text(tmp_path):
    column = "<img src=x>\n# [a](http://b) `c` *d*"
    data = [{**record, column: index} for index, record in enumerate(records())]
    folder = tmp_path / "<b>[x](y)"
    trainer = make_trainer(folder, None, data, {"privacy_unit_column": column, "max_records_per_unit": 1})
    trainer.train()
    trainer.create_model_card(finetuned_from="<i>[z](y)")
    body = (folder / "README.md").read_text().split("---\n", 2)[2]
    assert not re.search(r"<img|<b>|<i>|\[[axz]\]\(|`c`|\*d\*|http://b", body)
    assert as_text("per_layer at 0.5") == "per_layer at 0.5"


def test_the_hub_gets_the_report_with_every_push(tmp_path, monkeypatch):
    pushed = []
    monkeypatch.setattr("transformers.Trainer.init_hf_repo", lambda *_, **__: None)
    monkeypatch.setattr("transformers.Trainer._finish_current_push", lambda *_: None)
    monkeypatch.setattr(
        "transformers.Trainer._push_from_checkpoint",
        lambda _, folder: pushed.append((folder, json.loads((tmp_path / "privacy.json").read_text())["steps"])),
    )
    make_trainer(
        tmp_path, args={"push_to_hub": True, "max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    ).train()
    assert pushed == [(str(tmp_path / f"checkpoint-{step}"), step) for step in (1, 2)]
