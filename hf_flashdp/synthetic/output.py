"""The made-up table with its columns' types, its file, and the picture of its columns."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..notices import say
from ..recipes import samples_file
from .column import Column
from .schema import TableSchema
from .table import Table
from .values import typed

_MOST_BARS = 24  # of a column with more cells, the picture shows the fullest
_PANELS_ACROSS = 4


def picture_beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.columns.png")


def write(
    made: Table, schema: TableSchema, statement: Mapping[str, object], file: str | None, public: Table | None
) -> list[dict[str, object]]:
    """Gives the rows, and writes them if there is a `file`."""
    arrays = {column.name: typed(made.columns[column.name], column.type) for column in schema.columns}
    table = pa.table({name: arrays.get(name, pa.array(made.texts)) for name in schema.order})
    rows = table.to_pylist()
    if not file:
        return rows
    path = Path(file)
    is_delimited = path.suffix.lower() in (".csv", ".tsv")
    # Such files keep the table's own spelling of true and false, and a float32 gains no digits.
    as_spelled = [each.name for each in schema.columns if is_delimited and each.type in ("bool", "float")]
    written = (row | {name: made.columns[name][index] for name in as_spelled} for index, row in enumerate(rows))
    picture_beside(path).unlink(missing_ok=True)
    samples_file.write(path, written, statement, table.schema)
    if public and schema.columns:
        try:
            _draw_picture(picture_beside(path), schema.columns, made, public)
        except (OSError, ValueError) as error:
            say(f"the picture of the columns was not written: {error}")
    return rows


def _draw_picture(path: Path, columns: Sequence[Column], made: Table, public: Table) -> None:
    """A panel for each column, with each cell's share of the rows of both tables."""
    from matplotlib.figure import Figure

    across = min(len(columns), _PANELS_ACROSS)
    down = math.ceil(len(columns) / across)
    figure = Figure(figsize=(4.5 * across, 3.6 * down), layout="constrained")
    for place, column in enumerate(columns, 1):
        names = [*(value[:24] or "(missing)" for value in column.values), *map(" to ".join, column.ends()), "(other)"]
        both = [np.bincount(column.cells(each.columns[column.name]), minlength=len(names)) for each in (made, public)]
        shown = np.sort(np.argsort(-both[0])[:_MOST_BARS])
        panel = figure.add_subplot(down, across, place)
        for counts, offset, label in zip(both, (-0.2, 0.2), ("synthetic", "validation"), strict=True):
            panel.barh(np.arange(len(shown)) + offset, counts[shown] / counts.sum(), 0.4, label=label)
        panel.set_yticks(range(len(shown)), [names[cell] for cell in shown], fontsize=8, parse_math=False)
        panel.set_title(column.name, parse_math=False)
        panel.invert_yaxis()
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("share of the rows")
    figure.savefig(path, dpi=100)
