"""Clip each record's gradient for one group of parameters, and add up the results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .backend import Backend, Method
from .gradients import Dense, Gradient, Measured, Outer, Rows, scaled, squared_norms
from .gram import measure_by_gram


@dataclass(frozen=True)
class Term:
    """One parameter of a group. A record's gradient for it is the sum over `uses`."""

    shape: torch.Size
    uses: Sequence[Gradient]
    total: Tensor | None  # the fp32 accumulator; with None, only norms are found


def clipped_sum(
    backend: Backend, terms: Sequence[Term], records: slice, factors_for: Callable[[Tensor, slice], Tensor]
) -> None:
    """Add Σ_b f_b G_b to each term's total, with f = factors_for(the group's squared norms, which records).

    The uses hold exactly the micro-batch's `records`. The largest parameter passes through the workspace, as
    many records at a time as fit, so scratch memory does not grow with the batch.
    """
    count = records.stop - records.start
    terms = sorted(terms, key=lambda term: -math.prod(term.shape))
    step = _records_per_chunk(backend, terms[0], count)
    for start in range(0, count, step):
        chunk = slice(start, min(start + step, count))
        parts = [
            measure(backend, term.shape, [use[chunk] for use in term.uses], must_keep=term is not terms[0])
            for term in terms
        ]
        squares = sum((part.squared_norms for part in parts[1:]), parts[0].squared_norms)
        factors = factors_for(squares, slice(records.start + chunk.start, records.start + chunk.stop))
        for term, part in zip(terms, parts, strict=True):
            if term.total is not None:
                part.add_to(term.total, factors)


def measure(backend: Backend, shape: torch.Size, uses: Sequence[Gradient], must_keep: bool) -> Measured:
    """Find the norms of the sum of `uses`. Unless `must_keep`, the result lasts until the workspace's next use."""
    outer, rows, dense = _merge(uses)
    if outer is None and not dense:
        assert rows is not None
        return _measure_rows(rows)
    method = _method(backend, uses, must_keep)
    if outer is not None and method is Method.GRAM:
        return measure_by_gram(outer, rows)
    if outer is not None and method is Method.RECOMPUTED:
        return backend.recomputed(outer)

    def allocate(records: int, dtype: torch.dtype) -> Tensor:
        size = (records, *shape)
        return torch.empty(size, dtype=dtype, device=backend.device) if must_keep else backend.scratch(size, dtype)

    if outer is not None:
        values = allocate(len(outer.left), _held_dtype(backend, uses))
        squares = backend.record_gradients(outer, values)
    else:
        first = dense.pop()
        values = first.values
        if not (first.disposable and values.dtype == torch.float32 and values.is_contiguous()):
            values = allocate(len(values), torch.float32).copy_(values)
    for other in dense:
        values += other.values
    if rows is not None:
        offsets = torch.arange(len(values), device=values.device)[:, None] * shape[0]
        values.flatten(0, 1).index_add_(0, (rows.ids + offsets).flatten(), rows.values.flatten(0, 1).float())
    if outer is None or dense or rows is not None:
        squares = squared_norms(values)
    return Measured(squares, lambda total, factors: backend.add_scaled(total, values, factors))


def _merge(uses: Sequence[Gradient]) -> tuple[Outer | None, Rows | None, list[Dense]]:
    """Several uses of one form are a single use with more tokens."""
    outers = [use for use in uses if isinstance(use, Outer)]
    rows = [use for use in uses if isinstance(use, Rows)]
    return (
        Outer(_join([use.left for use in outers]), _join([use.right for use in outers])) if outers else None,
        Rows(_join([use.ids for use in rows]), _join([use.values for use in rows])) if rows else None,
        [use for use in uses if isinstance(use, Dense)],
    )


def _join(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim=1)


def _method(backend: Backend, uses: Sequence[Gradient], must_keep: bool) -> Method:
    outers = [use for use in uses if isinstance(use, Outer)]
    if not outers or any(isinstance(use, Dense) for use in uses):
        return Method.STORED
    left, right = outers[0].left, outers[0].right
    tokens = sum(use.left.shape[1] for use in outers)
    method = backend.method(tokens, left.shape[2], right.shape[2], left.dtype, must_keep)
    return Method.STORED if method is Method.RECOMPUTED and len(outers) < len(uses) else method


def _held_dtype(backend: Backend, uses: Sequence[Gradient]) -> torch.dtype:
    alone = len(uses) == 1 and isinstance(uses[0], Outer)
    return backend.stored_dtype(uses[0].left.dtype) if alone else torch.float32  # type: ignore[union-attr]


def _records_per_chunk(backend: Backend, term: Term, count: int) -> int:
    if all(isinstance(use, Rows) for use in term.uses) or _method(backend, term.uses, False) is not Method.STORED:
        return max(1, count)
    return backend.chunk_size(math.prod(term.shape), _held_dtype(backend, term.uses))


def _measure_rows(rows: Rows) -> Measured:
    """Sum each record's repeated ids, so that its gradient is at most T distinct rows."""
    ids, order = rows.ids.sort(dim=1)
    is_new = torch.ones_like(ids)
    is_new[:, 1:] = ids[:, 1:] != ids[:, :-1]
    places = torch.empty_like(ids).scatter_(1, order, is_new.cumsum(1) - 1)  # [B, T]: where each token's row goes
    offsets = torch.arange(len(ids), device=ids.device)[:, None] * ids.shape[1]
    merged = torch.zeros(rows.values.shape, dtype=torch.float32, device=ids.device)
    merged.flatten(0, 1).index_add_(0, (places + offsets).flatten(), rows.values.flatten(0, 1).float())
    merged_ids = torch.zeros_like(ids).scatter_(1, places, rows.ids)
    return Measured(squared_norms(merged), partial(_add_rows, Rows(merged_ids, merged)))


def _add_rows(rows: Rows, total: Tensor, factors: Tensor) -> None:
    total.index_add_(0, rows.ids.flatten(), scaled(rows.values, factors).flatten(0, 1))
