"""The stages that time other libraries, by the benchmark's own workloads: Opacus on small modules, and TRL's DPO."""

from bench.measure import measure, speed
from bench.own_models import MODELS, OwnModel
from bench.preferences import Preferences

from .stage import Stage


def opacus(stage: Stage) -> None:
    """Against the faster of Opacus's two modes."""
    names = list(MODELS)[:1] if stage.is_rehearsal else MODELS
    workloads = [OwnModel(name, 4 if stage.is_rehearsal else 128) for name in names]
    _compare(stage, workloads, ["private-loop", "opacus-loop-hooks", "opacus-loop-ghost"])


def trl(stage: Stage) -> None:
    workload = Preferences(2, 1, layers=1) if stage.is_rehearsal else Preferences(precision="bf16")
    _compare(stage, [workload], ["private-dpo", "trl-dpo"])


def _compare(stage: Stage, workloads: list, contenders: list[str]) -> None:
    runs, lines = {}, []
    for workload in workloads:
        runs[str(workload)] = measure(workload, contenders, rounds=1 if stage.is_rehearsal else 5)
        ours, *rivals = results = list(runs[str(workload)].values())
        if any("error" in result for result in results):
            return stage.note(runs=runs, passed=False)
        ratios = min(speed(ours, rival) for rival in rivals)
        lines.append("{}: {:.2f}× ({:.2f} to {:.2f})".format(workload, *ratios))
        stage.note(runs=runs, passed=True, summary="; ".join(lines))
