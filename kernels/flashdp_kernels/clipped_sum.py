"""Clip each record's gradient for one group of parameters, and add up the results."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .backend import Backend, Method
from .clip import Clip, Term
from .gradients import Dense, Gradient, Measured, Outer, Rows, Summed


def clipped_sum(
    backend: Backend, terms: Sequence[Term], clip: Clip, group: int, records: slice, known: Sequence[Tensor] = ()
) -> None:
    """Add Σ_b f_b G_b to each term's total, with the factors f that `clip` gives for the group's norms.

    The uses hold exactly the micro-batch's `records`. `known` holds the `Measured.squares` of the group's other
    parameters, for the whole micro-batch. The largest parameter passes through the workspace, as many records at
    a time as fit, so scratch memory does not grow with the batch.
    """
    count = records.stop - records.start
    if not count or (not known and backend.clip_layer(terms, clip, group, records)):
        return
    terms = sorted(terms, key=lambda term: -math.prod(term.shape))
    step = _records_per_chunk(backend, terms[0], count) if terms else count
    for start in range(0, count, step):
        chunk = slice(start, min(start + step, count))
        which = slice(records.start + chunk.start, records.start + chunk.stop)
        parts = [
            measure(backend, term.shape, [use[chunk] for use in term.uses], must_keep=term is not terms[0])
            for term in terms
        ]
        squares = [part.squares for part in parts] + [other[which] for other in known]
        backend.settle(clip, group, which, _join(squares))
        for term, part in zip(terms, parts, strict=True):
            if term.total is not None:
                part.add_to(term.total, clip.factors[which])


def measure(backend: Backend, shape: torch.Size, uses: Sequence[Gradient], must_keep: bool) -> Measured:
    """Find the norms of the sum of `uses`. Unless `must_keep`, the result lasts until the workspace's next use."""
    outer, rows, dense = _merge(shape, uses)
    if outer is None and not dense:
        assert rows is not None
        return _measure_rows(backend, rows)
    method = _method(backend, uses, must_keep)
    if outer is not None and method is Method.GRAM:
        return backend.by_gram(outer, rows)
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
        if _serves_as_it_is(backend, first, will_change=bool(dense) or rows is not None, must_keep=must_keep):
            values = first.values
        else:
            values = allocate(len(first.values), torch.float32).copy_(first.values)
    for other in dense:
        values += other.values
    if rows is not None:
        _add_rows_by_record(values, rows)
    if outer is None or dense or rows is not None:
        squares = backend.squares(values)
    return Measured(squares, lambda total, factors: backend.add_scaled(total, values, factors))


def _serves_as_it_is(backend: Backend, gradient: Dense, will_change: bool, must_keep: bool) -> bool:
    values = gradient.values
    if values.dtype == torch.float64 or not values[:1].is_contiguous():
        return False
    if will_change:
        return gradient.disposable and values.dtype == backend.stored_dtype(values.dtype)
    return gradient.disposable or not must_keep  # its owner could change it between the norm and the sum


def _merge(shape: torch.Size, uses: Sequence[Gradient]) -> tuple[Outer | None, Rows | None, list[Dense]]:
    """Several uses of one form are a single use with more tokens."""
    outers = [use for use in uses if isinstance(use, Outer)]
    rows = [use for use in uses if isinstance(use, Rows)]
    sums = [use.values.sum(1, dtype=torch.float32) for use in uses if isinstance(use, Summed)]
    if len(outers) > 1:
        outers = [Outer(_join([use.left for use in outers]), _join([use.right for use in outers]))]
    return (
        outers[0] if outers else None,
        Rows(_join([use.ids for use in rows]), _join([use.values for use in rows])) if rows else None,
        [use for use in uses if isinstance(use, Dense)] + [Dense(one.view(len(one), *shape), True) for one in sums],
    )


def _join(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim=1)


def _method(backend: Backend, uses: Sequence[Gradient], must_keep: bool) -> Method:
    outers = [use for use in uses if isinstance(use, Outer)]
    if not outers or any(isinstance(use, Dense | Summed) for use in uses):
        return Method.STORED
    left, right = outers[0].left, outers[0].right
    tokens, is_tied = sum(use.left.shape[1] for use in outers), len(outers) < len(uses)
    method = backend.method(tokens, left.shape[2], right.shape[2], left.dtype, must_keep, is_tied)
    return Method.STORED if method is Method.RECOMPUTED and is_tied else method


def _held_dtype(backend: Backend, uses: Sequence[Gradient]) -> torch.dtype:
    alone = len(uses) == 1 and isinstance(uses[0], Outer)
    return backend.stored_dtype(uses[0].left.dtype) if alone else torch.float32  # type: ignore[union-attr]


def _records_per_chunk(backend: Backend, term: Term, count: int) -> int:
    if all(isinstance(use, Rows) for use in term.uses) or _method(backend, term.uses, False) is not Method.STORED:
        return count
    return backend.chunk_size(math.prod(term.shape), _held_dtype(backend, term.uses))


def _by_distinct_id(rows: Rows) -> tuple[Tensor, Tensor]:
    """The sums [B, T, N] of each record's rows with one id, in fp32, and the place [B, T] of each token's sum."""
    ids = rows.ids.contiguous()
    places = torch.searchsorted(ids.sort(dim=1).values, ids)
    offsets = torch.arange(len(ids), device=ids.device)[:, None] * ids.shape[1]
    sums = torch.zeros(rows.values.shape, dtype=torch.float32, device=ids.device)
    sums.flatten(0, 1).index_add_(0, (places + offsets).flatten(), rows.values.flatten(0, 1).float())
    return sums, places


def _measure_rows(backend: Backend, rows: Rows) -> Measured:
    """A record's gradient is at most T distinct rows."""
    sums, places = _by_distinct_id(rows)
    ids = torch.zeros_like(places).scatter_(1, places, rows.ids)
    return Measured(backend.squares(sums), Rows(ids, sums).add_to)


def _add_rows_by_record(values: Tensor, rows: Rows) -> None:
    """values[b, ids[b, t]] += rows[b, t], with one rounding however often an id repeats."""
    if values.dtype == torch.float32:
        for gradient, ids, addends in zip(values, rows.ids, rows.values.float(), strict=True):
            gradient.index_add_(0, ids, addends)
        return
    sums, places = _by_distinct_id(rows)
    ids, places = (index[..., None].expand_as(sums) for index in (rows.ids, places))
    values.scatter_(1, ids, (sums.gather(1, places) + values.gather(1, ids)).to(values.dtype))  # repeats are equal
