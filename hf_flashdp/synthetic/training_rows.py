"""A table's rows as training records: the row's columns as a form, and then its text."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from ..clipping.records import IGNORED_LABEL
from ..data import tokenizing
from ..data.documents import Document, Form
from ..data.options import DataOptions
from ..data.rows import Reading
from .schema import SEPARATOR
from .table import Table

FORM = Form("prompt and completion", False, SEPARATOR, "record")


class TableRecords(torch.utils.data.Dataset[dict[str, Tensor]]):
    """One record for each row, cut at `block_size`.

    A row without a prompt or a text stays as a record with nothing to predict. Its gradient is zero, its values are
    never tokenised, and N does not say how many such rows there are.
    """

    def __init__(
        self,
        table: Table,
        prompt_of: Callable[[Mapping[str, str]], str | None],
        tokenizer: PreTrainedTokenizerBase,
        block_size: int,
        unit_column: str | None,
        unit: str,
    ) -> None:
        self._table, self._prompt_of = table, prompt_of
        self._encoder = tokenizing.Encoder(tokenizer, block_size, is_joined=False)
        self.column_names = ["input_ids", "labels", *([unit_column] if unit_column else [])]
        self.record_description = unit

    def __len__(self) -> int:
        return len(self._table.texts)

    def __getitem__(self, key: int | str) -> dict[str, Tensor] | list[int]:  # type: ignore[override]
        if isinstance(key, str):
            return self._table.units
        prompt = self._prompt_of(self._table.row(key))
        if prompt is not None and self._table.texts[key]:
            batch = tokenizing.Batch(FORM, [Document("", prompt, self._table.texts[key], bytes(8))])
            stored = torch.from_numpy(self._encoder(batch, Reading(DataOptions(), ())).tokens.astype("int64"))
            if len(stored):
                ids = stored % int(tokenizing.UNLABELLED)
                return {"input_ids": ids, "labels": ids.masked_fill(stored != ids, IGNORED_LABEL)}
        return {"input_ids": torch.zeros(2, dtype=torch.long), "labels": torch.full((2,), IGNORED_LABEL)}
