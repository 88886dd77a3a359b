"""The fused private output head: the [B, T, V] logits of ordinary training never exist.

Everything happens in the backward pass, a few units at a time: logits, loss, input gradient and clipped weight
gradient. The forward pass returns zeros in place of the losses, whose values reach `tape.row_losses` later.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from flashdp_kernels import Backend, Dense, Gradient, LogitTransform, Outer, head_gradients

from ..clipping.batches import IGNORED_LABEL
from ..clipping.rules.call import Call, compute_dtype
from ..clipping.tape import Tape

STORE_CAP_BYTES = 2**30
_LOGIT_BYTES = 2**27  # of one block of units, unless a single unit needs more


class Store:
    """Where a tied head's gradients wait for the embedding's. Its buffers are reused, and never pass `cap` bytes."""

    def __init__(self, cap: int) -> None:
        self.cap = cap
        self._free: list[Tensor] = []
        self._lent: dict[int, Tensor] = {}

    @property
    def nbytes(self) -> int:
        return sum(map(len, (*self._free, *self._lent.values())))

    def lend(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor | None:
        needed = math.prod(shape) * dtype.itemsize
        self._free.sort(key=len)
        if not self._free or len(self._free[-1]) < needed:
            self._free.clear()
            if self.nbytes + needed > self.cap:
                return None
            self._free.append(torch.empty(needed, dtype=torch.uint8, device=device))
        buffer = self._free.pop(next(index for index, free in enumerate(self._free) if len(free) >= needed))
        self._lent[buffer.data_ptr()] = buffer
        return buffer[:needed].view(dtype).view(shape)

    def take_back(self, values: Tensor) -> None:
        self._free.append(self._lent.pop(values.data_ptr()))


class FusedHead:
    def __init__(self, module: nn.Linear, names: Mapping[str, str], transform: LogitTransform) -> None:
        self.module, self.names, self.transform = module, names, transform
        self.store = Store(STORE_CAP_BYTES)

    def row_losses(self, tape: Tape, hidden: Tensor, labels: Tensor) -> Tensor:
        """Stands in for each row's mean cross-entropy, where hidden[b, t] predicts labels[b, t]."""
        call = Call(tape, self.module, self.module.forward, self.names)
        return _Head.apply(hidden.to(compute_dtype(hidden)), tape.anchor, labels, call, self)


class _Head(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, anchor: Tensor, labels: Tensor, call: Call, head: FusedHead) -> Tensor:
        ctx.call, ctx.head = call, head
        ctx.save_for_backward(hidden, labels)
        return anchor.new_zeros(len(hidden))

    @staticmethod
    def backward(ctx: Any, row_weights: Tensor) -> tuple[Tensor | None, ...]:
        hidden, labels = ctx.saved_tensors
        work = _Backward(ctx.head, ctx.call, hidden.detach(), labels, row_weights)
        if ctx.call.names:
            ctx.call.tape.deliver_stream(tuple(ctx.call.names.values()), work.stream)
        work.complete()
        ctx.call.tape.row_losses = (work.losses.view(labels.shape) * work.shares).sum(1)
        input_gradient, work.input_gradient = work.input_gradient.view(hidden.shape), hidden.new_empty(0)
        return input_gradient, None, None, None, None


class _Backward:
    """The head's backward pass for one micro-batch."""

    def __init__(self, head: FusedHead, call: Call, hidden: Tensor, labels: Tensor, row_weights: Tensor) -> None:
        self.head, self.call = head, call
        self.backend: Backend = call.tape.plan.backend
        self.dtype = self.backend.product_dtype(hidden.dtype)
        labelled = labels != IGNORED_LABEL
        self.shares = labelled / labelled.sum(1, keepdim=True).clamp(min=1)  # [rows, T]
        self.labelled, self.hidden = call.by_unit(labelled, 0), call.by_unit(hidden, 1)
        self.labels = call.by_unit(labels.masked_fill(~labelled, 0).long(), 0)
        self.weights = call.by_unit(self.shares * row_weights[:, None], 0)
        self.input_gradient = torch.zeros_like(self.hidden, memory_format=torch.contiguous_format)
        self.losses = torch.zeros_like(self.weights)
        units, self.tokens = self.labels.shape
        if hidden.device.type == "cpu":  # skip prompts and padding; on a GPU, counting them would stall the host
            self.tokens = max(1, int(self.labelled.sum(1).max()))
        self.vocabulary = head.module.out_features
        step = max(1, _LOGIT_BYTES // (self.tokens * self.vocabulary * self.dtype.itemsize))
        self.blocks = [slice(start, min(start + step, units)) for start in range(0, units, step)]
        self.kept: dict[int, tuple[Tensor, dict[str, Gradient]]] = {}
        self.is_complete = False

    def stream(self) -> Iterator[tuple[slice, Mapping[str, Gradient]]]:
        """Each block's gradients: from the store, or else computed now."""
        parameters = None
        for block in self.blocks:
            if block.start in self.kept:
                buffer, gradients = self.kept.pop(block.start)
                yield block, gradients
                self.head.store.take_back(buffer)
            else:
                parameters = parameters or self._parameters()
                yield block, self._gradients(self._compute(block, *parameters))
        self.is_complete = True

    def complete(self) -> None:
        """If the group must wait, compute the input gradient now, and keep what fits in the store."""
        if self.is_complete:
            return
        weight, bias = self._parameters()
        # Keep the smaller of G_b [V, P] and the logit gradient [T, V]. G_b could overflow fp16.
        keep_product = self.tokens > weight.shape[1] and self.dtype != torch.float16
        size = weight.shape if keep_product else (self.tokens, self.vocabulary)
        for block in self.blocks:
            buffer = None
            if "weight" in self.call.names:
                buffer = self.head.store.lend((block.stop - block.start, *size), self.dtype, weight.device)
            outer = self._compute(block, weight, bias, None if keep_product else buffer)
            if buffer is not None:
                product = None
                if keep_product:
                    product = Dense(torch.bmm(outer.left.mT, outer.right, out=buffer), disposable=True)
                self.kept[block.start] = (buffer, self._gradients(outer, product))
        self.is_complete = True

    def _parameters(self) -> tuple[Tensor, Tensor | None]:
        bias = self.call.constant("bias")
        return self.call.constant("weight").to(self.dtype), None if bias is None else bias.to(self.dtype)

    def _compute(self, block: slice, weight: Tensor, bias: Tensor | None, out: Tensor | None = None) -> Outer:
        order = self.labelled[block].to(torch.int8).argsort(dim=1, descending=True, stable=True)[:, : self.tokens]
        wide = order[..., None].expand(-1, -1, weight.shape[1])
        unlabelled = ~self.labelled[block].gather(1, order)
        hidden = self.hidden[block].gather(1, wide).to(self.dtype).masked_fill_(unlabelled[..., None], 0)
        if out is None:
            out = self.backend.workspace.take("logits", (*order.shape, self.vocabulary), self.dtype, _LOGIT_BYTES)
        labels, weights = self.labels[block].gather(1, order), self.weights[block].gather(1, order)
        losses = head_gradients(self.backend, hidden, weight, bias, labels, weights, self.head.transform, out)
        if not self.is_complete:
            self.losses[block].scatter_(1, order, losses)
            self.input_gradient[block].scatter_(1, wide, (out @ weight).to(self.input_gradient.dtype))
        return Outer(out, hidden)

    def _gradients(self, outer: Outer, product: Dense | None = None) -> dict[str, Gradient]:
        return {
            name: (product or outer) if attribute == "weight" else Dense(outer.left.sum(1, dtype=torch.float32), True)
            for attribute, name in self.call.names.items()
        }
