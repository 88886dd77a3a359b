"""A table of texts with their labels, read from the user's files."""

import dataclasses
import itertools
from dataclasses import dataclass

from ..data.documents import Documents
from ..data.options import DataOptions
from ..data.sources import Source
from ..notices import say_of_data


@dataclass(frozen=True, repr=False)
class Table:
    """The rows that have a text, column by column. Where there is no label, it is blank."""

    texts: list[str]
    labels: list[str]
    units: list[int]

    @classmethod
    def read(
        cls, source: Source, data: DataOptions, label_column: str | None, unit_column: str | None, limit: int | None
    ) -> "Table":
        if label_column:
            columns = {"prompt_column": label_column, "completion_column": data.text_column or "text"}
            data = dataclasses.replace(data, text_column=None, prompt_separator="", **columns)  # type: ignore[arg-type]
        else:
            data = dataclasses.replace(data, text_column=data.text_column or "text")
        documents, table = Documents(source, data, unit_column), cls([], [], [])
        for document in itertools.islice(documents, limit):
            if documents.form.is_chat:
                raise ValueError(f"{document.where} holds a chat, and synthesize makes plain texts. Use train for it.")
            if documents.form.unit not in ("record", "column"):
                raise ValueError(
                    f"{source.name} has no column '{unit_column}'. Name one, or unset privacy_unit_column."
                )
            table.texts.append(str(document.content))
            table.labels.append(str(document.prompt or "").strip())
            table.units.append(int.from_bytes(document.unit, signed=True))
        say_of_data(source.name, sorted(documents.reading.notices))
        return table
