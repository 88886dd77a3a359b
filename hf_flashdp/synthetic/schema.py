"""What a model knows of the table that it learnt: the columns, the labels and their noised counts."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path

from ..core.ledger import Charge, Ledger
from ..recipes.export import SCHEMA_NAME
from ..spending.files import write_atomically

SEPARATOR = " "  # between a prompt and its text


@dataclass(frozen=True)
class Schema:
    """All of it is public or noised, so it is saved with the model. Without labels, the only label is blank."""

    text_column: str
    label_column: str | None
    prompts: dict[str, str]  # by label
    counts: dict[str, int]  # by label
    charge: Charge | None = None  # what the counts cost

    @classmethod
    def framed(cls, text_column: str, label_column: str | None, meanings: dict[str, str]) -> "Schema":
        """With prompts that read like the lines of a form, and as many rows of each label."""
        prompts = {label: f"{label_column}: {meaning}\n{text_column}:" for label, meaning in meanings.items()}
        prompts = prompts if label_column else {"": f"{text_column}:"}
        return cls(text_column, label_column, prompts, dict.fromkeys(prompts, 1))

    def apportioned(self, rows: int) -> list[str]:
        """A label for each of so many rows, in proportion to the counts, by the largest remainders."""
        weights = self.counts if any(self.counts.values()) else dict.fromkeys(self.counts, 1)
        shares = {label: divmod(rows * weight, sum(weights.values())) for label, weight in weights.items()}
        labels = [label for label, (whole, _) in shares.items() for _ in range(whole)]
        return labels + sorted(shares, key=lambda label: -shares[label][1])[: rows - len(labels)]

    def rows(self, texts: list[str], labels: list[str]) -> list[dict[str, object]]:
        """Labels are numbers if all of them are written as whole numbers."""
        if self.label_column is None:
            return [{self.text_column: text} for text in texts]
        kind = int if all(map(_is_whole_number, self.prompts)) else str
        pairs = zip(texts, labels, strict=True)
        return [{self.text_column: text, self.label_column: kind(label)} for text, label in pairs]

    def write(self, folder: Path) -> None:
        write_atomically(folder / SCHEMA_NAME, json.dumps(dataclasses.asdict(self), indent=2) + "\n")

    @classmethod
    def read(cls, folder: Path) -> "Schema | None":
        if not (path := folder / SCHEMA_NAME).is_file():
            return None
        try:
            data = json.loads(path.read_bytes())
            schema = cls(**data | {"charge": data["charge"] and next(iter(Ledger.from_json([data["charge"]])))})
            if not schema.prompts or schema.prompts.keys() != schema.counts.keys() or min(schema.counts.values()) < 0:
                raise ValueError
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged. Restore the file.") from None
        return schema


def _is_whole_number(label: str) -> bool:
    return label.removeprefix("-").isdecimal() and len(label) < 16 and str(int(label)) == label
