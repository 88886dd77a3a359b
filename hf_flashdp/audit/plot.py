"""The picture of an audit: how far its attacks got, under the most that ε allows."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..notices import rounded_up
from ..report import attacks
from ..report.privacy_report import PrivacyReport, steps_in
from .one_run import Attack


def write_plot(path: Path, title: str, report: PrivacyReport, found: Mapping[str, Attack]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 5), layout="constrained")
    axes, rates, steps = figure.subplots(), np.linspace(0, 1, 101) ** 2, steps_in(report.history)
    most = [attacks.true_positive_rate(steps, rate) for rate in rates]
    axes.plot(rates, most, "--", color="black", label=f"the most that ε = {rounded_up(report.epsilon)} allows")
    for name, attack in found.items():
        axes.plot(attack.false_positive_rates, attack.true_positive_rates, label=f"{name}: ε ≥ {attack.epsilon:.2f}")
    axes.plot([0, 1], [0, 1], ":", color="grey", label="guessing")
    axes.set(title=title, xlabel="canaries left out, and wrongly flagged", ylabel="canaries trained on, and found")
    axes.legend(frameon=False, loc="lower right")
    figure.supxlabel("The bound is on a curve's mean: a measured one may stray above it by chance.", fontsize="small")
    figure.savefig(path, dpi=150)
