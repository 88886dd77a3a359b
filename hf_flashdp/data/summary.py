"""What `inspect` shows. It quotes and counts raw data, so it is for the data's owner alone."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from . import tokenizing
from .documents import Document, Documents
from .options import DataOptions
from .sources import Source

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


class Summary(Documents):
    """Documents that count themselves as they are read, and keep the first few."""

    def __init__(self, source: Source, options: DataOptions, unit_column: str | None, shown: int) -> None:
        super().__init__(source, options, unit_column, may_quote=True)
        self.first: list[Document] = []
        self._shown, self._rows = shown, 0

    def __iter__(self) -> Iterator[Document]:
        for document in super().__iter__():
            self._rows += 1
            if len(self.first) < self._shown:
                self.first.append(document)
            yield document

    def read(self, tokenizer: "PreTrainedTokenizerBase | None", block_size: int) -> dict[str, str]:
        """The facts. With a tokenizer, units are counted as training does: those that keep a record."""
        if tokenizer is None:
            units = (document.unit for document in self)
        else:
            units = (unit for _, unit in tokenizing.records(self, tokenizer, block_size))
        count, distinct = 0, np.empty(0, np.int64)
        while batch := b"".join(itertools.islice(units, 2**16)):
            count += len(batch) // 8
            if self._unit_column:
                distinct = np.union1d(distinct, np.frombuffer(batch, np.int64))
        facts = dict(self.reading.facts)
        facts["records"] = f"{self._rows}" + (", before long ones are cut into blocks" * (self.form.kind == "text"))
        if self._unit_column:
            facts["units"] = f"{len(distinct)}" + (" files" * (self.form.unit == "file"))
        if tokenizer is not None:
            facts["tokenised"] = f"{count} records at block_size={block_size}"
        return facts
