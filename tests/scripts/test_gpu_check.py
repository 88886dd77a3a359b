"""The check must leave a true report, whatever becomes of a stage."""

import json
import subprocess
import sys

import pytest

from tests.helpers import ROOT

STAGE = """
import json, os, sys, time
name, folder = sys.argv[1:3]
with open(f"{folder}/results", "a") as file:
    print(json.dumps({"passed": True, "reached": name}), file=file)
if name == "falls-back":
    print("Some Triton kernels failed their self-test on cuda:0 (norm: wrong output).")
if name == "crashes":
    open(os.path.join(os.environ["TMPDIR"], "hf_flashdp-0.log"), "w").write("device-side assert")
    os._exit(134)
time.sleep(60 * (name == "hangs"))
"""


def test_a_stage_that_crashes_hangs_or_falls_back_fails_alone_and_keeps_its_results(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from gpu_stages import runner

    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts/gpu_stages.py").write_text(STAGE)
    monkeypatch.setattr(runner, "ROOT", tmp_path)
    runner.Report(tmp_path / "out", True).put("earlier", {"passed": True})
    stages = runner.Runner(runner.Report(tmp_path / "out", True), tmp_path, 60, None)
    stages.run_together(["crashes", "hangs", "falls-back", "passes"], 4, 5.5)
    stages.run_together(["late"], 1, 1)
    report = json.loads((tmp_path / "out/gpu_check.json").read_text())["stages"]
    assert [name for name, stage in report.items() if stage["passed"]] == ["earlier", "passes"]
    assert [report[name]["status"] for name in ("crashes", "hangs", "late")] == [
        "exit 134",
        "timed out",
        "no time was left",
    ]
    assert report["hangs"]["reached"] == "hangs" and "device-side assert" in report["crashes"]["output"]


@pytest.mark.slow
def test_one_stage_of_most_kinds_passes_a_rehearsal(tmp_path):
    stages = ["host", "parity:gpt2:fp32", "speed:gpt2:16xragged", "price:lora", "methods", "train"]
    subprocess.run(
        [sys.executable, ROOT / "scripts/gpu_check.py", tmp_path, "--rehearse", "--only", *stages], check=True
    )
    report = json.loads((tmp_path / "gpu_check.json").read_text())
    assert report["rehearsal"] and len(report["stages"]) == 6
    assert report["stages"]["price:lora-1b:8x512"]["throughput_ratios"][0] > 0
