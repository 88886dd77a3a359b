"""Starts each stage as a process, stops those that pass their limit, and keeps the report up to date.

It imports no library, so it outlives whatever a stage does to the GPU.
"""

import contextlib
import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
import time
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
_MODULES = {"cffi": "_cffi_backend", "backports_zstd": "backports.zstd"}  # where a wheel's name is not its module's
_LEAST_SECONDS = 25  # for each unit of a stage's weight. With too little time for all, it is better that the first end


class Report:
    """The results by stage, and their files. The file of results is replaced whole, so a kill leaves it readable."""

    def __init__(self, folder: Path, is_rehearsal: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.is_rehearsal = folder / "gpu_check.json", is_rehearsal
        earlier = json.loads(self.path.read_text()) if self.path.exists() else {}
        if earlier.get("rehearsal", is_rehearsal) != is_rehearsal:
            sys.exit(f"A rehearsal and a real check cannot share {self.path}. Give each its own folder.")
        self.stages: dict[str, dict[str, Any]] = earlier.get("stages", {})

    def put(self, name: str, results: dict[str, Any]) -> None:
        if self.stages.get(name) != results:
            self.stages[name] = results
            draft = self.path.with_suffix(".draft")
            draft.write_text(json.dumps({"rehearsal": self.is_rehearsal, "stages": self.stages}, indent=1) + "\n")
            draft.replace(self.path)

    def log(self, text: str) -> None:
        with self.path.with_suffix(".log").open("a", encoding="utf-8") as log:
            log.write(text)


class _Process:
    """One stage. Its folder is its temporary directory too, so a private step's crash file is found there."""

    def __init__(self, name: str, folder: Path, options: Sequence[str], environment: Mapping[str, str]) -> None:
        self.name, self._folder, self._started = name, folder, time.time()
        folder.mkdir()
        (folder / "results").touch()
        with (folder / "output.log").open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "gpu_stages", name, folder, *options],
                cwd=folder,
                env={**environment, "TMPDIR": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):  # a driver can hold a process
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait(5)

    def results(self) -> dict[str, Any]:
        *lines, _ = (self._folder / "results").read_text().split("\n")  # the last may be unfinished
        return {key: value for line in lines for key, value in json.loads(line).items()}

    def finish(self, report: Report, status: str) -> None:
        output = "".join(file.read_text(errors="replace") for file in sorted(self._folder.glob("*.log")))
        report.log(f"\n===== {self.name}: {status}\n{output[-200_000:]}")
        results = self.results() | {"status": status, "seconds": round(time.time() - self._started, 1)}
        # A run goes on, more slowly, if a kernel fails its self-test or the GPU's rounding surprises the model's check.
        fallbacks = re.findall(r"failed their self-test.*|records (?:go one at a time|will pass through).*", output)
        results["passed"] = status == "exit 0" and results.get("passed", False) and not fallbacks
        if not results["passed"]:
            results |= {"fallbacks": sorted(set(fallbacks)), "output": output[-3000:]}
        report.put(self.name, results)
        details = [results.get("summary", "")]
        if not results["passed"]:
            details += results["fallbacks"] or [status, *output.strip().splitlines()[-1:]]
        line = f"{'ok' if results['passed'] else 'FAILED':7}{self.name:26}{results['seconds']:5.0f} s"
        print(f"{line}  {'; '.join(detail[:300] for detail in details if detail)}", flush=True)


class Runner:
    """Runs stages on the first visible GPU, all within `seconds`."""

    def __init__(self, report: Report, scratch: Path, seconds: float, text: Path | None) -> None:
        self._report, self._scratch, self._ends = report, scratch, time.time() + seconds
        self._options = [*["--rehearse"] * report.is_rehearsal, *(["--text", str(text.resolve())] if text else [])]
        paths = [ROOT, ROOT / "kernels", ROOT / "scripts", os.environ.get("PYTHONPATH"), _unpacked(scratch / "site")]
        gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
            "CUDA_VISIBLE_DEVICES": "" if report.is_rehearsal else gpu,
            "TRITON_INTERPRET": str(int(report.is_rehearsal)),
            "HF_HUB_OFFLINE": "1",
            "USE_HUB_KERNELS": "NO",
            "PYTHONUNBUFFERED": "1",
        }

    def has_gpu(self) -> bool:
        command = [sys.executable, "-c", "import torch; exit(not torch.cuda.is_available())"]
        return subprocess.run(command, env=self._environment).returncode == 0

    def run_in_turn(self, weights: Mapping[str, int]) -> None:
        names = list(weights)
        for index, name in enumerate(names):
            left = self._ends - time.time()
            share = left * weights[name] / sum(weights[later] for later in names[index:])
            self.run_together([name], 1, min(left, max(share, _LEAST_SECONDS * weights[name])), share)

    def run_together(self, names: Sequence[str], at_once: int, seconds: float, share: float = 0) -> None:
        """A stage is stopped after `seconds`, and repeats a measurement only within its `share` of the time."""
        waiting, running, ends = list(names), list[_Process](), time.time() + seconds
        options = [*self._options, "--ends", str(ends), "--repeats_until", str(time.time() + share - 3)]
        environment = self._environment | ({"OMP_NUM_THREADS": "1"} if at_once > 1 else {})
        try:
            while waiting or running:
                while waiting and len(running) < at_once:
                    name = waiting.pop(0)
                    if ends - time.time() < 5:
                        self._report.put(name, {"status": "no time was left", "passed": False})
                    else:
                        running.append(_Process(name, self._scratch / name.replace(":", "_"), options, environment))
                time.sleep(0.2)
                running = [stage for stage in running if self._goes_on(stage, ends)]
        finally:
            for stage in running:
                stage.kill()

    def _goes_on(self, stage: _Process, ends: float) -> bool:
        if (code := stage.process.poll()) is None and time.time() <= ends:
            self._report.put(stage.name, stage.results() | {"status": "running", "passed": False})
            return True
        stage.kill()
        stage.finish(self._report, "timed out" if code is None else f"exit {code}")
        return False


def _unpacked(site: Path) -> Path:
    """A folder with the packed wheels that this Python lacks."""
    for wheel in (ROOT / ".whl").glob("*.whl"):
        name = wheel.name.partition("-")[0]
        with contextlib.suppress(ModuleNotFoundError):
            if importlib.util.find_spec(_MODULES.get(name, name)):
                continue
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
    return site
