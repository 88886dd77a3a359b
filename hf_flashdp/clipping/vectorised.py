"""Records of one form under `torch.func.vmap`. The model and the loss see one record, and cannot reach another.

Only the forward pass is under vmap. A layer with a rule steps out of it and gets all the rows at once, so the tape and
the kernels work as in a padded batch. Any other use of a parameter goes through that row's own view of it.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.utils import import_utils

from flashdp_kernels import Dense

from .. import compat
from ..core.draws import Record
from . import forms
from .patching import replaced
from .rules import Rule, feature_axes
from .rules.call import Call
from .rules.embedding import LookUp, embedding, look_up
from .rules.generic import generic
from .tape import Tape
from .vmap_watch import VmapWatch


class VectorisedPass:
    """One micro-batch's forward pass under vmap, and then the gradients of its views.

    A view is a parameter expanded to [rows, *shape] without a copy. Each row reads its own slice, so autograd gives the
    view one gradient for each row.
    """

    row: Tensor  # within the pass: differs from row to row, so that vmap never takes a rule's call for a shared one

    def __init__(
        self, tape: Tape, parameters: Mapping[str, Tensor], places: Mapping[nn.Module, Mapping[str, str]]
    ) -> None:
        self._tape = tape
        self._parameters = parameters
        self._places = places
        self._views = {name: p.detach().expand(tape.rows, *p.shape).requires_grad_() for name, p in parameters.items()}
        self._seen: dict[str, Tensor] = {}  # the views, as the model sees them

    def losses(self, record_loss: Callable[[Record], Tensor]) -> Tensor:
        """Each row's loss, from `record_loss` under vmap, with the views in place of the parameters."""
        batch = self._tape.batch

        def one_record(row: Tensor, views: list[Tensor], tensors: list[Tensor]) -> Tensor:
            self.row = row
            self._seen = dict(zip(self._views, views, strict=True))
            record = forms.built(batch.form, iter(tensors), batch.weights.device)
            with self._holding(self._places, self._seen, self._parameters), VmapWatch(own=_AllRows):
                return record_loss(record)

        tensors = [value.clone() for value in batch.inputs.values()]  # they may be changed in place, and needed again
        try:
            with (
                # A checkpoint would repeat its part in the backward pass, outside vmap.
                torch.autograd.graph.disable_saved_tensors_hooks("gradient checkpointing does not work under vmap"),
                replaced(functional, scaled_dot_product_attention=self._attention),
                replaced(import_utils, is_fake_tensor=_is_unreadable),
            ):
                return torch.vmap(one_record, randomness="different")(batch.weights, [*self._views.values()], tensors)
        finally:
            self._seen.clear()
            vars(self).pop("row", None)

    def layer(
        self, rule: Rule, call: Callable[[], Call], module: nn.Module, own: Rule, args: tuple, kwargs: dict
    ) -> object:
        """Run one call of a layer: by its rule, on all the rows at once, or else by its `own` forward on the views."""
        places = {module: self._places[module]}

        def for_all_rows(function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
            with self._holding(places, self._parameters, self._seen):
                return _AllRows.apply(function, self.row, value)

        def folded(rows: Tensor) -> Tensor:
            return rule(call(), rows.flatten(0, 1)).unflatten(0, rows.shape[:2])

        # The pass may have given it other parameters, as `functional_call` does.
        if rule is generic or any(
            module._parameters[key] is not self._seen[name] for key, name in places[module].items()
        ):
            return own(*args, **kwargs)
        if rule is embedding:
            with LookUp(module, lambda padding, ids: for_all_rows(partial(look_up, call(), padding), ids)):
                return own(*args, **kwargs)
        if kwargs or len(args) != 1 or args[0].ndim <= feature_axes(module) or not args[0].numel():
            return own(*args, **kwargs)
        return for_all_rows(folded, args[0])

    def expect_views_among(self, leaves: set[Tensor]) -> None:
        """Announce to the tape the views that are among the graph's `leaves`, and remove them from that set."""
        self._views = {name: view for name, view in self._views.items() if view in leaves}
        self._tape.expect(self._views)
        leaves.difference_update(self._views.values())

    @torch.no_grad()
    def deliver_views(self) -> None:
        """After the backward pass, hand the tape each view's gradient, summed over each unit's rows."""
        tape = self._tape
        for name, view in self._views.items():
            if (gradient := view.grad) is not None:
                view.grad = None
                by_unit = (
                    gradient if tape.units == tape.rows else gradient.unflatten(0, (tape.units, -1)).float().sum(1)
                )
                tape.deliver({name: Dense(by_unit, disposable=True)})

    @staticmethod
    @contextlib.contextmanager
    def _holding(
        places: Mapping[nn.Module, Mapping[str, str]], values: Mapping[str, Tensor], afterwards: Mapping[str, Tensor]
    ) -> Iterator[None]:
        """Give the modules in `places` the parameters `values` within the block, and `afterwards` on leaving."""

        def put(chosen: Mapping[str, Any]) -> None:
            for module, names in places.items():
                for key, name in names.items():
                    module._parameters[key] = chosen[name]

        put(values)
        try:
            yield
        finally:
            put(afterwards)

    def _attention(
        self,
        stock: Callable[..., Tensor],
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attn_mask: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Tensor:
        """`scaled_dot_product_attention` for all the rows in one call, with the rows as a batch axis.

        Under vmap, torch would loop over the rows, and cannot see that a mask needs a gradient.
        """
        if not (compat.is_under_vmap() and query.ndim == key.ndim == value.ndim):
            return stock(query, key, value, attn_mask, *args, **kwargs)

        def attend(*given: Tensor) -> Tensor:
            # A mask may have fewer axes.
            given = tuple(each[:, *[None] * (given[0].ndim - each.ndim)] for each in given)
            is_one_text = all(each.ndim == 5 and each.shape[1] == 1 for each in given)  # the fused kernels take four
            query, key, value, *mask = (each.squeeze(1) for each in given) if is_one_text else given
            result = stock(query, key, value, next(iter(mask), None), *args, **kwargs)
            return result[:, None] if is_one_text else result

        return _AllRows.apply(attend, self.row, query, key, value, *[] if attn_mask is None else [attn_mask])


def _is_unreadable(stock: Callable[[object], bool], value: object) -> bool:
    """transformers' `is_fake_tensor`, made true also for a tensor under vmap, whose values cannot be read.

    transformers asks before it reads a mask or positions, and otherwise takes the way that is right for any.
    """
    return (isinstance(value, Tensor) and compat.is_vmapped(value)) or stock(value)


class _AllRows(torch.autograd.Function):
    """Steps out of vmap: `apply(function, row, *values)` calls `function` once, with the rows on the first axis.

    vmap calls `vmap` in place of `forward`, with the real tensors. What is done there is ordinary autograd.
    """

    @staticmethod
    def forward(*_: Any) -> Tensor:
        raise RuntimeError("a layer was called outside the pass of its record")

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], function: Callable[..., Tensor], _: Tensor, *values: Tensor
    ) -> Any:
        if axes[1] is None:
            raise RuntimeError("a layer was called under another vmap than that of the records")
        by_row = (
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0) if axis else value
            for value, axis in zip(values, axes[2:], strict=True)
        )
        return function(*by_row), 0
