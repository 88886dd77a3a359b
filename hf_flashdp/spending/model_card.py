"""The privacy statement in a model card, and the plot of ε and evaluation loss."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .report import PrivacyReport
from .storage import write_atomically

PLOT_NAME = "privacy.png"
_BEGIN, _END = "<!-- privacy statement -->", "<!-- end of privacy statement -->"
_NEW_CARD = "---\ntags:\n- differential-privacy\n---\n"


def as_text(value: str) -> str:
    """`value`, such that Markdown and HTML show it and do not act on it."""
    one_line = " ".join(value.split())
    active = r"[&<>\[\]`*|\\$!#~@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(active, lambda match: f"&#{ord(match[0])};", one_line)


def make_names_text(folder: Path, names: Iterable[Any]) -> None:
    """Trainer puts names and paths into its card as they are. Escape them, below the YAML header."""
    path = folder / "README.md"
    header, rule, body = path.read_text(encoding="utf-8").partition("\n---\n")
    for name in names:
        if isinstance(name, str) and len(name) > 1 and re.search(r"[<>\[\]`*\n]", name):
            body = body.replace(name, as_text(name))
    write_atomically(path, header + rule + body)


def write_statement(folder: Path, report: PrivacyReport) -> None:
    """Add the statement to the folder's README.md, or bring it up to date. The rest of the card is kept."""
    lines = [_BEGIN, "## Differential privacy", "", report.headline(), ""]
    lines += [f"- **{name}:** {as_text(text)}" for name, text in report.facts()]
    if (folder / PLOT_NAME).is_file():
        lines += ["", f"![ε and evaluation loss against steps]({PLOT_NAME})"]
    path = folder / "README.md"
    card = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else _NEW_CARD
    before, _, rest = card.partition(_BEGIN)
    after = rest.partition(_END)[2] or "\n"
    write_atomically(path, before.rstrip("\n") + "\n\n" + "\n".join([*lines, _END]) + after)


def write_plot(folder: Path, logs: Sequence[Mapping[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.5))
    figure.subplots_adjust(0.12, 0.15, 0.87, 0.95)
    left = figure.add_subplot(xlabel="step")
    spent = {0: 0.0} | {log["step"]: log["epsilon"] for log in logs if "epsilon" in log}
    left.plot(list(spent), list(spent.values()), ".-", color="C0")
    left.set_ylabel("ε spent", color="C0")
    if names := sorted({name for log in logs for name in log if re.fullmatch(r"eval_(.*_)?loss", name)}):
        right = left.twinx()
        right.set_ylabel("evaluation loss", color="C1")
        for name in names:
            losses = {log["step"]: log[name] for log in logs if name in log}
            right.plot(list(losses), list(losses.values()), ".-", color="C1")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / PLOT_NAME, dpi=100)
