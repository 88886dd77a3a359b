"""The plot of ε and the loss over a run."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..notices import rounded_up
from ..spending.figures import Figures

PLOT_NAME = "privacy.png"
Logs = Sequence[Mapping[str, float]]


def write_plot(folder: Path, logs: Logs, report: Figures) -> None:
    """One panel for ε, and one for the evaluation loss and the private loss if there are any."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    key = "total_epsilon" if any("total_epsilon" in log for log in logs) else "epsilon"
    spent = {log["step"]: log[key] for log in logs if math.isfinite(log.get(key, math.inf))}
    if key == "epsilon":
        spent = {0: 0.0} | spent
    names = sorted({name for log in logs for name in log if re.fullmatch(r"eval_(.*_)?loss|private_loss", name)})
    figure = Figure(figsize=(9 if names else 5.5, 3.6), layout="constrained")
    panels = figure.subplots(1, 1 + bool(names), squeeze=False, sharex=True)[0]
    panels[0].plot(list(spent), list(spent.values()), "o-", markersize=3, drawstyle="steps-pre")
    title = "Privacy spent" if report.total_epsilon is not None else "Privacy spent by this run alone"
    panels[0].set(title=title, ylabel=f"ε at δ = {rounded_up(report.delta, 3)}")
    final = report.epsilon if report.total_epsilon is None else report.total_epsilon
    panels[0].text(0.97, 0.05, f"ε = {rounded_up(final)} in all", ha="right", transform=panels[0].transAxes)
    panels[0].set_ylim(bottom=0)
    for index, name in enumerate(names, 1):
        points = {log["step"]: (log[name], log.get(f"{name}_std", 0.0)) for log in logs if name in log}
        losses, stds = zip(*points.values(), strict=True)
        panels[1].errorbar(list(points), losses, stds, fmt="o-", markersize=3, color=f"C{index}", label=name)
    if names:
        panels[1].ticklabel_format(axis="y", useOffset=False)
        is_noised = report.eval_epsilon or "private_loss" in names
        title = "Loss" if "private_loss" in names else "Held-out loss"
        panels[1].set(title=title + ", ± one standard deviation of its noise" * bool(is_noised), ylabel="loss")
    if len(names) > 1 or "private_loss" in names:
        panels[1].legend(frameon=False)
    for panel in panels:
        panel.set_xlabel("optimizer step")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    figure.savefig(folder / PLOT_NAME, dpi=150)
