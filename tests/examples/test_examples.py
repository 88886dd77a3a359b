"""Each example, the README's first program and the tutorial, as a user would run it, on a tiny model."""

import json
import re
import runpy
import sys

import pytest
import torch
from transformers import AutoModel, AutoModelForCausalLM

from hf_flashdp.cli import main
from tests.helpers import ROOT, launch, tiny, tiny_tokenizer, true_epsilon

pytestmark = pytest.mark.slow
EXAMPLES, ROWS = ROOT / "examples", 600
TINY = ["--model", "base", "--epochs", "1"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny(max_position_embeddings=128).save_pretrained("base")
    template = "{% for turn in messages %}<{{ turn.role }}>{{ turn.content }}{{ eos_token }}{% endfor %}"
    tiny_tokenizer(chat_template=template).save_pretrained("base")
    (tmp_path / "notes.txt").write_text("".join(f"note {row}\n" for row in range(ROWS)))
    (tmp_path / "public.txt").write_text("".join(f"visit {row}\n" for row in range(16)))


@pytest.fixture
def run(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments, *TINY])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def statement(folder, units, steps, epsilon=8):
    """It has spent the ε that was asked for, by another accountant."""
    found = json.loads((folder / "privacy.json").read_text())
    history = [(part["noise_multiplier"], part["sampling_rate"], part["steps"]) for part in found["total_history"]]
    assert 0.96 * epsilon < true_epsilon(history, found["total_delta"]) <= found["total_epsilon"] <= epsilon
    assert (found["dataset_size"], sum(count for *_, count in history)) == (units, steps)
    return found


def has_moved(folder):
    before, after = (AutoModelForCausalLM.from_pretrained(path) for path in ("base", folder))
    return not torch.equal(*(model.transformer.h[0].mlp.c_fc.weight for model in (before, after)))


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_swap_gpt2(run, tmp_path):
    run("swap_gpt2.py", "notes.txt")
    statement(tmp_path / "runs/swap_gpt2", ROWS, 3)
    assert has_moved("runs/swap_gpt2")


def test_lora_chat(run, tmp_path):
    chats = ([{"role": "user", "content": str(row)}, {"role": "assistant", "content": "ok"}] for row in range(ROWS))
    (tmp_path / "chats.jsonl").write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in chats))
    run("lora_chat.py", "chats.jsonl")
    statement(tmp_path / "runs/lora_chat", ROWS, 3)
    assert (tmp_path / "runs/lora_chat/adapter_model.safetensors").is_file()


def test_user_level_classifier(run, tmp_path):
    tiny("bert", AutoModel).save_pretrained("base")
    rows = "".join(f"P{row % 200},note {row},{('routine', 'urgent')[row % 2]}\n" for row in range(ROWS))
    (tmp_path / "messages.csv").write_text("person,text,label\n" + rows)
    run("user_level_classifier.py", "messages.csv", "--labels", "routine", "urgent")
    assert "person" in statement(tmp_path / "runs/user_level_classifier", 200, 2)["unit"]


def test_own_loop(tmp_path):
    status, output = launch(EXAMPLES / "own_loop.py", "notes.txt", *TINY)
    assert status == 0, output
    statement(tmp_path / "runs/own_loop", ROWS, 3)
    assert has_moved("runs/own_loop")


def test_retrieval(run, tmp_path):
    tiny("bert", AutoModel, max_position_embeddings=64).save_pretrained("base")
    tiny_tokenizer().save_pretrained("base")
    rows = "".join(f"note {row},visit {row},call {row}\n" for row in range(ROWS))
    (tmp_path / "triplets.csv").write_text("query,positive,negative\n" + rows)
    (tmp_path / "public.csv").write_text("query,positive,negative\nnote,note,call\n")
    run("retrieval.py", "triplets.csv", "--public_eval", "public.csv")
    statement(tmp_path / "runs/retrieval", ROWS, 3)
    before, after = (
        AutoModel.from_pretrained(path).encoder.layer[-1].output.dense for path in ("base", "runs/retrieval")
    )
    assert not before.weight.equal(after.weight)


def test_tune_and_export(run, tmp_path):
    run("tune_and_export.py", "notes.txt", "public.txt")
    statement(tmp_path / "runs/handover", ROWS, 3 * 3)
    assert has_moved("runs/handover")


def test_the_readme_s_first_program(tmp_path):
    program = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    exec(program.replace("distilbert/distilgpt2", "base"), {})
    statement(tmp_path / "runs/first", 500, 5)


def test_the_tutorial(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text().replace("distilbert/distilgpt2", "base")
    for language, block in re.findall(r"```(python|bash)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, {})
        for command in re.findall("^hf-flashdp (.*)", block, re.MULTILINE):
            assert not main(command.split())
    statement(tmp_path / "handover", 1000, 24, epsilon=3)
    assert has_moved("handover")
