import json
import os
import subprocess
import sys

import torch

from hf_flashdp.cli import main
from tests.helpers import true_epsilon


def test_budget_goes_both_ways_and_plots(tmp_path, capsys):
    common = ["budget", "--num_records", "1e5", "--batch_size", "1000", "--delta", "1e-5"]
    assert main([*common, "--epochs", "1", "--epsilon", "3", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["steps"] == 100 and 0.97 * 3 < true_epsilon([(row["noise_multiplier"], 0.01, 100)], 1e-5) <= 3
    assert (
        main([*common, "--steps", "100", "--sigma", str(row["noise_multiplier"]), "--plot", str(tmp_path / "a.png")])
        == 0
    )
    assert " 2.9" in capsys.readouterr().out and (tmp_path / "a.png").is_file()
    assert main([*common, "--steps", "0", "--epsilon", "3"]) == 2


def test_budget_loads_neither_torch_nor_transformers():
    script = (
        "import sys; from hf_flashdp.cli import main;"
        "main('budget -N 9 --batch_size 9 --steps 100 --sigma 14.17'.split());"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    assert "2.93" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_output_survives_a_pipe_that_cannot_encode_epsilon():
    command = [
        sys.executable,
        "-m",
        "hf_flashdp",
        "budget",
        "-N",
        "9",
        "--batch_size",
        "9",
        "--steps",
        "1",
        "--sigma",
        "2",
    ]
    assert b"exact Gaussian" in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})


def test_inspect_shows_how_a_file_is_read(tmp_path, flags, capsys):
    (tmp_path / "a.csv").write_bytes("Notes\nUser;Text\na;café\na;NA\nb;0123456789\n".encode("cp1252"))
    options = ["--privacy_unit_column", "user", "--tokenizer_name", flags[1], "--block_size", "8"]
    assert main(["inspect", str(tmp_path / "a.csv"), *options]) == 0
    output = " ".join(capsys.readouterr().out.split())
    for fact in ("Windows-1252", "';'", "line 2", "columns: Text", "records: 3", "units: 2", "4 records", "'café'"):
        assert fact in output


def test_doctor_reports_the_back_end_and_its_test(capsys):
    assert main(["doctor"]) == 0
    output = " ".join(capsys.readouterr().out.split())
    assert (
        f"torch {torch.__version__.partition('+')[0]}" in output
        and "back end" in output
        and "self-test passed" in output
    )


def test_budget_says_why_a_huge_epsilon_is_not_reached(monkeypatch, capsys):
    command = ["budget", "-N", "1000", "--batch_size", "1000", "--steps", "1", "--epsilon", "500"]
    assert main(command) == 0 and "note" not in capsys.readouterr().err
    monkeypatch.setattr("hf_flashdp.cli.budget.accounting.calibrate", lambda *_: 0.05)  # as if it could go no lower
    assert main(command) == 0 and "--epsilon 500 gives only 284." in capsys.readouterr().err
