"""From a private table to its schema: the charge goes on the ledger, and then the columns are counted."""

from pathlib import Path

import numpy as np

from ..core.ledger import Charge, Ledger, new_id
from ..core.randomness import Secret, byte_stream
from ..core.units import Units
from ..data.rows import plain_name
from ..spending import storage
from . import column_notes, domains, marginals, shares
from .marginals import Marginals
from .mixture import Mixture
from .options import Request
from .releases import Releases
from .schema import TableSchema
from .table import Table


def count(table: Table, request: Request, voters: Units, charge: Charge, secret: Secret, folder: Path) -> TableSchema:
    """`voters` must be limited to one row for each unit, which they then pick at random."""
    storage.write_run(folder, Ledger([charge], [charge.id], new_id()))
    stream = byte_stream(secret.key("table votes"))
    rows = [voters.rows(unit, stream)[0] for unit in range(voters.count)]
    votes = {name: [table.columns[name][row] for row in rows] for name in request.names}
    releases = Releases(charge, shares.stages(request), secret)

    columns, common = domains.find(votes, request, table.types, releases)
    spent = f"The counts are on the ledger in {folder}: name it in earlier_runs."
    lost = [name for name in request.names if name not in {column.name for column in columns}]
    if request.label_column in lost or not (columns or request.text_column):
        raise ValueError(
            f"No value of '{request.label_column or lost[0]}' is common enough to be shown: that takes about "
            f"{releases.threshold_for('values', len(common)):.0f} units. Name its categories with --labels, or its "
            f"bounds with --ranges, which must be of its values' kind: numbers, or ISO 8601 dates. {spent}"
        )
    if "one-way" in releases.shares:
        cells = [column.cells(votes[column.name]) for column in columns]
        one_way, two_way = marginals.measure(cells, [column.other + 1 for column in columns], releases)
    else:  # a lone label has been counted already
        found = [common[columns[0].name][value] for value in columns[0].values]
        one_way = Marginals({(0,): np.array([*found, 0.0])}, charge.noise_multiplier)
        two_way = Marginals({}, 0)

    described = {}
    for column, counts in zip(columns, one_way.counts.values(), strict=True):
        error = 3 * one_way.std * column.other**0.5
        if column.name in request.labels and counts[:-1].sum() < error < voters.count / 3:
            raise ValueError(
                f"Hardly any row has one of these labels. Give them as they stand in '{column.name}', each as VALUE or "
                f"VALUE=MEANING. {spent}"
            )
        described[column.name] = column_notes.tell_of(column, counts, one_way.std, request, voters.count)
    told = {"columns": described, "left_out": column_notes.tell_left_out(table.header, request, lost)}

    order = [name for name in (request.text_column, *request.names) if name and name not in lost]
    if request.has_columns:  # a lone label follows its text
        places = {plain_name(name): place for place, name in enumerate(table.header)}
        order.sort(key=lambda name: places.get(plain_name(name), 0))
    mixture = Mixture.fitted(one_way, two_way)
    return TableSchema(request, columns, mixture, order, charge, told | {"stage_shares": releases.shares})
