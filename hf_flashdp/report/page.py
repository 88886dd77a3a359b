"""A statement on one page, for a reader who knows no differential privacy. The technical terms come last."""

import math
import textwrap

from ..spending.storage import Statement
from .privacy_report import PrivacyReport

Facts = list[tuple[str, str]]
CAUTION = "caution"  # a key of a statement's settings, whose words go on the page
_SAID_PLAINLY = ("Meaning", "Not covered", "WARNING", "Assumed")
_WIDTH, _INDENT = 100, 19


def plain_facts(statement: Statement) -> Facts:
    report = PrivacyReport.of_statement(statement)
    facts = report.facts()
    named, page = dict(facts), [(name, text) for name, text in facts if name == "WARNING"]
    if report.total_epsilon is None or report.total_epsilon == math.inf:
        page.append(("What is protected", "nothing that can be shown. Treat the model as you would its training data"))
    else:
        protected = "each unit of the training data. The total limits what this model can show of any one of them"
        page.append(("What is protected", f"{protected}. The unit is {report.unit}"))
        total = "it covers every private run behind these weights, and any use of them. A smaller ε protects more"
        page.append(("The total", f"{report.headline().removesuffix('.')}: {total}"))
    if "Meaning" in named:
        page.append(("What it means", named["Meaning"]))
    page += [(name, named[name]) for name in ("Not covered", "Assumed") if name in named]
    if CAUTION in statement.settings:
        page.append(("Caution", str(statement.settings[CAUTION])))
    versions = ", ".join(f"{name} {version}" for name, version in statement.versions.items())
    page += [("Date", statement.date or "not recorded"), ("Versions", versions or "not recorded")]
    if statement.weights is None:
        return [*page, ("Weights", "no hash was recorded, so nothing shows that they are unchanged since training")]
    return page + [("Weights", f"{name}, SHA-256 {digest}") for name, digest in statement.weights.items()]


def technical_facts(statement: Statement) -> Facts:
    return [(name, text) for name, text in PrivacyReport.of_statement(statement).facts() if name not in _SAID_PLAINLY]


def as_plain_text(statement: Statement) -> str:
    def lines(facts: Facts) -> str:
        layout = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * _INDENT, break_on_hyphens=False)
        return "\n".join(layout.fill(f"{name + ':':{_INDENT}}{text}") for name, text in facts)

    plain, technical = lines(plain_facts(statement)), lines(technical_facts(statement))
    return f"{PrivacyReport.of_statement(statement).headline()}\n\n{plain}\n\nIn technical terms\n{technical}"
