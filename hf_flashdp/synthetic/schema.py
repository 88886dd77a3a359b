"""What a model knows of the table that it learnt. It is stored as `synthesis.json`."""

import dataclasses
import json
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.ledger import Charge, Ledger
from ..spending.files import write_atomically
from ..spending.storage import SCHEMA_NAME
from .column import Column
from .mixture import Mixture
from .options import Request
from .values import canonical, type_for

FORMAT_VERSION = 2
SEPARATOR = " "  # between a prompt and its text


@dataclass(frozen=True)
class TableSchema:
    """All of it is public or noised, so it is saved with the model."""

    request: Request
    columns: list[Column]
    mixture: Mixture
    order: list[str]  # of the columns and the text in the output
    charge: Charge | None = None  # what the columns cost
    summary: dict[str, Any] = field(default_factory=dict)  # how they were read, for the statement
    is_form: bool = True  # false for a model of `train`, whose prompt is a label alone, or nothing

    @classmethod
    def of_labels(
        cls, text: str, label: str | None, meanings: dict[str, str], counts: list[int] | None = None
    ) -> "TableSchema":
        """A text with at most one label. Without counts, each label gets as many rows."""
        if label is None:
            return cls(Request([], text, None, {}, {}), [], Mixture([]), [text])
        column = Column(label, type_for(meanings, None), meanings)
        shares: list[float] = [*(counts or [1] * len(meanings)), 0]
        return cls(Request([label], text, label, {label: meanings}, {}), [column], Mixture([[shares]]), [text, label])

    def prompt(self, row: Mapping[str, str]) -> str | None:
        """The row as the lines of a form. A value that may not be shown is blank, and such a label gives no prompt."""
        words = {}
        for column in self.columns:
            _, value = column.read(row[column.name])
            if value is None and column.name == self.request.label_column:
                return None
            words[column.name] = column.values.get(value or "", value or "")
        return form(words, self.request.text_column) if self.is_form else "".join(words.values())

    def draw(self, rows: int, given: Mapping[str, Mapping[str, str]], seed: int | None) -> dict[str, list[str]]:
        """Made-up values, by column. A column in `given` has only those values."""
        generator = random.Random(seed)
        asked = [_cells_of(column, given.get(column.name, {})) for column in self.columns]
        # Labels say which rows to keep. The other columns are then those of such rows.
        conditions = {
            index: asked[index] or range(column.other)
            for index, column in enumerate(self.columns)
            if asked[index] or column.name not in self.request.untyped
        }
        drawn = self.mixture.draw(rows, conditions, generator.getrandbits(63)).tolist()
        return {
            column.name: [generator.choice(values[cell]) if values else column.draw(cell, generator) for cell in cells]
            for column, values, cells in zip(self.columns, asked, drawn, strict=True)
        }

    def write(self, folder: Path) -> None:
        data = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)}
        data["mixture"] = data.pop("mixture")  # the long part comes last
        write_atomically(folder / SCHEMA_NAME, json.dumps(data, indent=1) + "\n")

    @classmethod
    def read(cls, folder: Path) -> "TableSchema | None":
        if not (path := folder / SCHEMA_NAME).is_file():
            return None
        try:
            data = json.loads(path.read_bytes())
            if (version := data.pop("format_version", 1)) <= FORMAT_VERSION:
                charge = data["charge"] and next(iter(Ledger.from_json([data["charge"]])))
                schema = dataclasses.replace(_from_format_1(data) if version == 1 else _parsed(data), charge=charge)
                for column, shares in zip(schema.columns, schema.mixture.shares, strict=True):
                    if not column.other or any(len(each) != column.other + 1 or min(each) < 0 for each in shares):
                        raise ValueError
                return schema
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged. Restore the file.") from None
        raise ValueError(f"{path} has format_version {version}, which is newer than this hf_flashdp reads. Upgrade it.")


def form(words: Mapping[str, str], text_column: str | None) -> str:
    return "".join(f"{name}: {value}\n" for name, value in words.items()) + f"{text_column}:"


def _cells_of(column: Column, asked: Mapping[str, str]) -> dict[int, list[str]]:
    """The values that are asked for, by their cells."""
    cells: dict[int, list[str]] = {}
    for text, meaning in asked.items():
        cell, value = column.read(text)
        if value is None or canonical(value) != canonical(text) or meaning not in (text, column.values.get(value)):
            known = [f"one of {values[:20]}"] if (values := list(filter(None, column.values))) else []
            if ends := column.ends():
                known.append(f"a single value from {ends[0][0]} to {ends[-1][1]}, with no more digits than those")
            asked_for = f"'{column.name}' = '{text}'" + ("" if meaning == text else " with that meaning")
            raise ValueError(f"The model did not learn {asked_for}. Ask for {', or '.join(known)}.")
        cells.setdefault(cell, []).append(value)
    return cells


def _parsed(data: dict[str, Any]) -> TableSchema:
    request = Request(**data.pop("request"))
    columns = [Column(**each) for each in data.pop("columns")]
    return TableSchema(request, columns, Mixture(**data.pop("mixture")), **data)


def _from_format_1(data: dict[str, Any]) -> TableSchema:
    """It has at most one label, and holds each label's whole prompt and its noised count."""
    text, label = data["text_column"], data["label_column"]
    meanings = {
        value: prompt.removeprefix(f"{label}: ").removesuffix(f"\n{text}:") for value, prompt in data["prompts"].items()
    }
    return TableSchema.of_labels(text, label, meanings, [data["counts"][value] for value in meanings])
