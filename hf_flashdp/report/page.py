"""A statement on one page, for a reader who knows no differential privacy. The technical terms come last."""

import math
import textwrap
from collections.abc import Iterator

from ..spending.storage import Statement
from .privacy_report import PrivacyReport

Facts = list[tuple[str, str]]
CAUTION = "caution"  # this and the next are keys of a statement's settings, whose values go on the page
BASE_MODEL = "base model"
MEANING = "What it means"  # the fact that the table of attacks follows
_SAID_PLAINLY = ("Unit", "Meaning", "Not covered", "WARNING", "Assumed")
_PROTECTED = "each unit of the training data. This model can show only a limited amount about any one of them"
_TOTAL = (
    "ε (epsilon), above, is that limit: the smaller, the more private. δ (delta) is a small allowance for exceeding "
    "it. They cover every private run behind these weights, and any use of the weights"
)
_ATTACK = (
    "an attacker who has the model may test whether a unit was trained on. To find more of those that were, the test "
    "must wrongly flag more of those that were not. Blind guessing makes the two shares equal, and no test can beat "
    "this table"
)
_FLAGGED_PERCENTS = (0.1, 1, 5, 10, 50)
_WIDTH = 100
_INDENT = " " * 19


def plain_facts(statement: Statement) -> Facts:
    """The first part of the page: any warnings, what is and is not protected, and which weights that holds for."""
    report = PrivacyReport.of_statement(statement)
    facts = report.facts()
    page = [fact for fact in facts if fact[0] == "WARNING"]
    unit = "Unit", report.unit
    if report.total_epsilon in (None, math.inf):
        page += [("What is protected", "nothing for certain. Treat the model as you would its training data"), unit]
    else:
        page += [("What is protected", _PROTECTED), unit, ("The total", _TOTAL)]
        if report.total_epsilon:
            page.append((MEANING, _ATTACK))
    page += [fact for fact in facts if fact[0] in ("Not covered", "Assumed")]
    for key in (CAUTION, BASE_MODEL):
        if (value := statement.settings.get(key, "none")) != "none":  # a model that was not loaded has no base
            page.append((key.capitalize(), str(value)))
    versions = ", ".join(f"{name} {version}" for name, version in statement.versions.items())
    page += [("Date", statement.date or "not recorded"), ("Versions", versions or "not recorded")]
    if statement.weights is None:
        return [*page, ("Weights", "no hash was recorded, so nothing shows that they are unchanged since training")]
    return page + [("Weights", f"{name}, SHA-256 {digest}") for name, digest in statement.weights.items()]


def attack_table(report: PrivacyReport) -> list[list[str]]:
    """Two rows, each after its heading: false positive rates, and the bound on the true positive rate at each."""
    return [
        ["Wrongly flagged, of those not trained on", *map("{}%".format, _FLAGGED_PERCENTS)],
        ["Found at most, of those trained on", *map(report.percent_found, _FLAGGED_PERCENTS)],
    ]


def technical_facts(report: PrivacyReport) -> Facts:
    """The second part of the page: what the first leaves out, and the names of the clipping settings."""
    facts = [fact for fact in report.facts() if fact[0] not in _SAID_PLAINLY]
    if "Noise" in dict(facts):
        facts.append(("Clipping", f"{report.clipping}, with the {report.clipping_function} clipping function"))
    return facts


def as_plain_text(statement: Statement) -> str:
    """The page as `hf-flashdp report` prints it."""
    report = PrivacyReport.of_statement(statement)

    def lines(facts: Facts) -> Iterator[str]:
        for name, text in facts:
            yield textwrap.fill(f"{name + ':':19}{text}", _WIDTH, subsequent_indent=_INDENT, break_on_hyphens=False)
            if name == MEANING:
                for title, *cells in attack_table(report):
                    yield f"{_INDENT}{title:40}" + "".join(map("{:>8}".format, cells))

    plain = lines(plain_facts(statement))
    return "\n".join([report.headline(), "", *plain, "", "In technical terms", *lines(technical_facts(report))])
