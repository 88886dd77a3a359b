"""The privacy statement in a model card."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..spending.files import write_atomically
from ..spending.storage import Statement, load
from . import page
from .plot import PLOT_NAME
from .privacy_report import PrivacyReport

CARD_NAME = "README.md"
TASK_CLASSES = {
    "CAUSAL_LM": "ForCausalLM",
    "SEQ_2_SEQ_LM": "ForSeq2SeqLM",
    "SEQ_CLS": "ForSequenceClassification",
    "TOKEN_CLS": "ForTokenClassification",
    "QUESTION_ANS": "ForQuestionAnswering",
    "FEATURE_EXTRACTION": "ForFeatureExtraction",
}
_BEGIN = "<!-- privacy statement -->"
_END = "<!-- end of privacy statement -->"
_HEADER = re.compile(r"\ufeff?\s*---\n(.*?\n)??---[ \t]*(\n|$)", re.DOTALL)  # YAML, which the Hub wants first
_NEW_CARD = "---\ntags:\n- differential-privacy\n---\n"
_MERGING = (
    "**To merge this adapter, use `hf-flashdp export`.** A model that peft has merged does not carry this ε. If you "
    "train such a model further, name this folder in `earlier_runs`, or the next statement will leave this ε out."
)


def as_text(value: object) -> str:
    """`value`, such that Markdown and HTML show it and do not act on it."""
    one_line = " ".join(str(value).split())
    active = r"[&<>\[\]`*|\\$!#~@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(active, lambda match: f"&#{ord(match[0])};", one_line)


def adopt(folder: Path, names: Iterable[object], run_id: str) -> None:
    """Mark a card that Trainer has just written as this run's. It puts `names` in as they are, so escape them."""
    header, rule, body = (folder / CARD_NAME).read_text(encoding="utf-8").partition("\n---\n")
    for name in names:
        if isinstance(name, str) and len(name) > 1 and re.search(r"[<>\[\]`*\n]", name):
            body = body.replace(name, as_text(name))
    write_atomically(folder / CARD_NAME, f"{header}{rule}{body}\n<!-- run {run_id} -->\n")


def own_words(folder: Path, run_id: str) -> str | None:
    """The folder's card without its statement, or None if it is no text that this run may take over.

    A card that Trainer wrote for another run has that run's losses, which may be raw.
    """
    try:
        card = _without_statement(folder)
    except UnicodeDecodeError:
        return None
    is_generated = "automatically according to the information the Trainer" in card or "generated_from_trainer" in card
    return None if is_generated and f"<!-- run {run_id} -->" not in card else card


def write_statement(folder: Path, statement: Statement) -> None:
    """Open the folder's README.md with the statement, in place of any earlier one. The rest of the card is kept."""
    report = PrivacyReport.of_statement(statement)
    lines = [_BEGIN, "## Differential privacy", "", as_text(report.headline()), ""]
    places = (Path(name).parent for name in statement.weights or () if "adapter_model" in name)
    adapter = load(folder / next(places, "") / "adapter_config.json")
    if adapter:
        lines += [_MERGING, ""]
    lines += [*_items(page.plain_facts(statement), report), "", "### In technical terms", ""]
    lines += _items(page.technical_facts(report), report)
    if (folder / PLOT_NAME).is_file():
        lines += ["", f"![ε and evaluation loss against steps]({PLOT_NAME})"]
    if settings := [item for item in statement.settings.items() if item[0] not in (page.CAUTION, page.BASE_MODEL)]:
        lines += ["", "### Settings", "", "| Setting | Value |", "|---|---|"]
        lines += [f"| {as_text(name)} | {as_text(value)} |" for name, value in settings]
    library = "transformers"
    name = str((load(folder / "config.json").get("architectures") or [""])[0])
    if adapter:
        library = "peft"
        name = "AutoPeftModel" + TASK_CLASSES.get(str(adapter.get("task_type")), "")
    if name.isidentifier():
        code = f'from {library} import {name}\n\nmodel = {name}.from_pretrained("path/to/this/folder")'
        lines.append(f"\n### Loading\n\nIt needs no hf_flashdp.\n\n```python\n{code}\n```")
    rest = _without_statement(folder)
    header = match[0] if (match := _HEADER.match(rest)) else ""
    parts = (header.rstrip("\n"), "\n".join([*lines, _END]), rest.removeprefix(header).strip("\n"))
    write_atomically(folder / CARD_NAME, "\n\n".join(filter(None, parts)) + "\n")


def _items(facts: page.Facts, report: PrivacyReport) -> Iterator[str]:
    """The facts as a Markdown list, with the table of attacks inside the item that introduces it."""
    for name, text in facts:
        yield f"- **{name}:** {as_text(text)}"
        if name == page.MEANING:
            flagged, found = page.attack_table(report)
            yield "\n  | {} |\n  |{}\n  | {} |\n".format(" | ".join(flagged), "---|" * len(found), " | ".join(found))


def _without_statement(folder: Path) -> str:
    card = path.read_text(encoding="utf-8") if (path := folder / CARD_NAME).is_file() else _NEW_CARD
    before, _, rest = card.partition(_BEGIN)
    return before + rest.partition(_END)[2]
