"""Trials that compare one operation of a back end with the PyTorch back end's, on made-up values.

A trial takes a back end and the arguments of a real call, and gives its results by name. Of those arguments it keeps
what a kernel is compiled for: types, widths and the distance between rows. It reads none of their values.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from torch import Tensor

from .backend import Backend, Method
from .clip import Clip, Term
from .clipped_sum import clipped_sum, measure
from .gradients import Dense, Gradient, Outer, Rows, SharedGram, Summed, squared_norms
from .layers import Activation, NormForm
from .torch_backend import TorchBackend

Results = dict[str, Tensor]
Trial = Callable[..., Results]

_TOLERANCES = {torch.float32: 1e-4, torch.float16: 2e-3, torch.bfloat16: 1e-2}
_GRAM_TOLERANCE = 1e-2  # the Gram norm is an upper bound
_RECORDS = 3  # one over its bound, one that is not finite, and one under its bound
_TOKENS = 40  # a whole tile and a part of one
_PERIOD = 2**16 + 1  # a prime: the made-up values repeat, but no row repeats another


def failure_of(trial: Trial, backend: Backend, reference: Backend, *arguments: object) -> str | None:
    """What `backend` gets wrong in `trial`, or None. A trial may also raise."""
    tolerance = max(_TOLERANCES.get(dtype, 0.0) for dtype in (torch.float32, *_dtypes(arguments)))
    if backend.fixed_method is Method.GRAM:
        tolerance = max(tolerance, _GRAM_TOLERANCE)
    with torch.no_grad(), torch.autocast(backend.device.type, enabled=False):
        expected = trial(reference.using(Method.STORED), *arguments)
        for name, value in trial(backend, *arguments).items():
            wanted = expected.pop(name).to(value.device, torch.float32)
            if not (value - wanted).norm() <= tolerance * wanted.norm():
                return f"wrong {name}"
    return None


def attempted(test: Callable[[], str | None]) -> str | None:
    """An error in `test`, as of the compiler, is a failure too. Lack of memory and a failed device are raised."""
    try:
        return test()
    except (torch.OutOfMemoryError, torch.AcceleratorError):
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _dtypes(values: Sequence[object]) -> Iterator[torch.dtype]:
    for value in values:
        if isinstance(value, Tensor | torch.dtype):
            yield value.dtype if isinstance(value, Tensor) else value
        elif isinstance(value, list | tuple):
            yield from _dtypes(value)
        elif isinstance(value, Term | Gradient):
            yield from _dtypes(list(vars(value).values()))


class _MadeUp:
    """Makes tensors that are the same on every device. Their values fit bf16, so no product rounds its operands."""

    def __init__(self, backend: Backend) -> None:
        self.device = backend.device
        self._generator = torch.Generator().manual_seed(0)

    def values(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        size = math.prod(shape)
        period = torch.randn(min(size, _PERIOD), generator=self._generator, device="cpu").bfloat16()
        return period.to(self.device, dtype).repeat(-(-size // _PERIOD))[:size].view(*shape)

    def rows_like(self, real: Tensor, *leading: int) -> Tensor:
        """[*leading, width]. Rows are as far apart as the real ones, which may be padded."""
        width = real.shape[-1]
        stride = max(width, real.stride(-2)) if real.ndim > 1 and real.stride(-1) == 1 else width
        return self.values((*leading, stride), real.dtype)[..., :width]

    def laid_out_like(self, real: Tensor) -> Tensor:
        extent = 1 + sum((size - 1) * stride for size, stride in zip(real.shape, real.stride(), strict=True))
        return self.values((extent,), real.dtype).as_strided(real.shape, real.stride())

    def records_like(self, real: Tensor) -> Tensor:
        """No more records than the real tensor has, since one may be very large."""
        return self.values((min(len(real), _RECORDS), *real.shape[1:]), real.dtype)

    def gradient_like(self, real: Gradient, vocabulary: int) -> Gradient:
        if isinstance(real, Dense):
            return Dense(_unequal(self.records_like(real.values)))
        values = self.rows_like(real.left if isinstance(real, Outer) else real.values, _RECORDS, _TOKENS)
        if isinstance(real, Outer):
            right = self.rows_like(real.right, _RECORDS, _TOKENS)
            return Outer(_unequal(values), right, real.shared and SharedGram())
        if isinstance(real, Summed):
            return Summed(_unequal(values))
        ids = torch.randint(vocabulary, (_RECORDS, _TOKENS), generator=self._generator, device="cpu")
        return Rows(ids.to(self.device), _unequal(values))

    def clip(self, records: int, bound: float, stability: float) -> Clip:
        bounds, gains = (torch.tensor(values, device=self.device) for values in ([bound], [0.5, 1.0, 2.0][:records]))
        return Clip(bounds, stability, gains, 2.0, gains.new_zeros(1, records), torch.zeros_like(gains))

    def factors(self, records: int) -> Tensor:
        return torch.tensor([0.5, 0.0, 2.0][:records], device=self.device)


def _unequal(values: Tensor) -> Tensor:
    """The second record becomes infinite in one place, and the third small."""
    values[(slice(1, 2), *[slice(1)] * (values.ndim - 1))] = math.inf
    values[2:] /= 64
    return values


def clipped_group(backend: Backend, terms: Sequence[Term], stability: float) -> Results:
    """Run twice where a Gram matrix is shared: once to keep it, and once to find it."""
    made_up = _MadeUp(backend)
    uses = [made_up.gradient_like(term.uses[0], 0) for term in terms]
    records = min([_RECORDS, *(len(use.values) for use in uses if isinstance(use, Dense))])
    totals = [torch.zeros(term.shape, device=backend.device) for term in terms]
    clip = made_up.clip(records, math.prod(terms[0].shape) ** 0.5 / 8, stability)
    group = [Term(total.shape, [use[:records]], total) for total, use in zip(totals, uses, strict=True)]
    for _ in range(2 if getattr(uses[0], "shared", None) else 1):
        clipped_sum(backend, group, clip, 0, slice(0, records))
    results = {"norms": clip.norms[0, ::2], **{f"clipped sum {index}": total for index, total in enumerate(totals)}}
    for record in _hard_records(uses) if backend.fixed_method is Method.GRAM else ():
        spare = [torch.zeros_like(total) for total in totals]
        group = [Term(total.shape, [use], total) for total, use in zip(spare, record, strict=True)]
        clipped_sum(backend, group, made_up.clip(1, 1e-3, 0.0), 0, slice(0, 1))
        _require_within(spare, 1e-3)  # the gain and the loss scale cancel
    return results


def measured_weight(backend: Backend, outer: Outer, rows: Rows | None) -> Results:
    made_up, shape = _MadeUp(backend), torch.Size((outer.left.shape[2], outer.right.shape[2]))
    uses = [made_up.gradient_like(use, shape[0]) for use in (outer, rows) if use is not None]
    total, norms = torch.zeros(shape, device=backend.device), []
    # The reference stores each record's gradient, so it takes one at a time.
    parts = [slice(0, 1), slice(2, 3)] if backend.fixed_method is Method.STORED else [slice(0, _RECORDS)]
    for part in parts * (2 if outer.shared else 1):
        measured = measure(backend, shape, [use[part] for use in uses], must_keep=False)
        measured.add_to(total, made_up.factors(_RECORDS)[part])
        norms.append(measured.squared_norms[::2])
    for record in _hard_records(uses) if backend.fixed_method is Method.GRAM else ():
        spare = torch.zeros_like(total)
        measured = measure(backend, shape, record, must_keep=False)
        measured.add_to(spare, measured.squared_norms.rsqrt())
        _require_within([spare], 1.0)
    return {"norms": torch.cat(norms), "sum": total}


def _hard_records(uses: Sequence[Gradient]) -> Iterator[list[Gradient]]:
    """The first record. Then the same with a second half that all but undoes its first, so that rounding matters."""
    record, half = [use[:1] for use in uses], _TOKENS // 2
    yield record
    for use in record:
        values = use.left if isinstance(use, Outer) else use.values
        values[:, half:] = values[:, :half] * -0.99
        if isinstance(use, Outer | Rows):
            partners = use.right if isinstance(use, Outer) else use.ids
            partners[:, half:] = partners[:, :half]
    yield record


def _require_within(totals: Sequence[Tensor], bound: float) -> None:
    """The Gram norm never sees what is added, and must still bound it."""
    if not sum(squared_norms(total[None]) for total in totals) <= (bound * (1 + 1e-5)) ** 2:
        raise ArithmeticError("the Gram norm is too low")


def stored_gradients(backend: Backend, outer: Outer, out: Tensor) -> Results:
    made_up, records = _MadeUp(backend), min(len(out), _RECORDS)
    left, right = (made_up.rows_like(values, records, _TOKENS) for values in (outer.left, outer.right))
    values = made_up.records_like(out)
    return {"norms": backend.record_gradients(Outer(left, right), values).sum(1), "gradients": values}


def squares(backend: Backend, values: Tensor) -> Results:
    return {"norms": backend.squares(_MadeUp(backend).records_like(values)).sum(1)}


def factors(backend: Backend, stability: float) -> Results:
    made_up = _MadeUp(backend)
    clip = made_up.clip(_RECORDS, 0.25, stability)
    backend.settle(clip, 0, slice(0, _RECORDS), _unequal(made_up.values((_RECORDS, 5), torch.float32).square()))
    return {"norms": clip.norms[0, ::2], "factors": clip.factors}


def scaled_sum(backend: Backend, gradients: Tensor) -> Results:
    made_up = _MadeUp(backend)
    values = _unequal(made_up.records_like(gradients))
    total = torch.ones(values.shape[1:], device=backend.device)
    backend.add_scaled(total, values, made_up.factors(len(values)))
    return {"sum": total}


def cross_entropy(backend: Backend, logits: Tensor, scale: float, cap: float) -> Results:
    logits, labels = (
        _MadeUp(backend).rows_like(logits, 4),
        torch.arange(4, device=backend.device).clamp(max=logits.shape[1] - 1),
    )
    losses = backend.cross_entropy(logits, labels, torch.ones(4, device=backend.device), scale, cap)
    return {"losses": losses, "logit gradients": logits}


def norm(
    backend: Backend, x: Tensor, weight: Tensor, bias: Tensor | None, form: NormForm, dtype: torch.dtype
) -> Results:
    made_up = _MadeUp(backend)
    bias = None if bias is None else made_up.rows_like(bias)
    return {"output": backend.layers.norm(made_up.rows_like(x, 2, 11), made_up.rows_like(weight), bias, form, dtype)}


def norm_backward(backend: Backend, x: Tensor, dy: Tensor, weight: Tensor, form: NormForm, *needed: bool) -> Results:
    made_up = _MadeUp(backend)
    x, dy = (made_up.rows_like(values, 2, 11) for values in (x, dy))
    dx, *sums = backend.layers.norm_backward(x, dy, made_up.rows_like(weight), form, 2, *needed)
    named = zip(("weight gradient", "bias gradient"), sums, strict=True)
    return {"input gradient": dx} | {name: value.sum(1) for name, value in named if value is not None}


def gated(backend: Backend, activation: Activation, *real: Tensor) -> Results:
    """The forward pass for a gate and its partner, or the backward pass if their product's gradient follows."""
    made_up = _MadeUp(backend)
    gate, up, *dy = (made_up.rows_like(values, 2, 11) for values in real)
    if not dy:
        return {"output": backend.layers.gated(gate, up, activation)}
    return {"gradients": torch.stack(backend.layers.gated_backward(gate, up, dy[0], activation))}


def rotation(
    backend: Backend, q: Tensor, k: Tensor, cos: Tensor, sin: Tensor, out: Sequence[Tensor], back: bool
) -> Results:
    made_up = _MadeUp(backend)
    q, k, q_out, k_out, cos, sin = map(made_up.laid_out_like, (q, k, *out, cos, sin))
    backend.layers.rotate(q, k, cos, sin, (q_out, k_out), back)
    return {"queries": q_out, "keys": k_out}


def noise_failure(backend: Backend) -> str | None:
    key, count = os.urandom(32), 2**16
    noise = torch.ones(2, count, device=backend.device)
    backend.add_noise(list(noise), 3.0, key)
    first, second = (noise.cpu().double() - 1) / 3
    # Each statistic is held to 7 of its standard errors, so a sound generator fails once in 10¹¹ runs.
    errors = (first.mean(), (first.var() - 1) / 2**0.5, (first.pow(4).mean() - 3) / 96**0.5, (first * second).mean())
    if not all(abs(error) < 7 / count**0.5 for error in errors) or len(first.unique()) < 0.9 * count:
        return "the noise is not independent and Gaussian"
    return None


def key_stream_failure(device: torch.device) -> str | None:
    from .triton_backend.chacha import key_stream

    key = os.urandom(32)
    stream = key_stream(key, bytes(8), 0, device)
    expected = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(bytes(len(stream)))
    return None if stream == expected else "wrong ChaCha20 key stream"


def self_test(backend: Backend) -> str | None:
    """Every operation in every type, against the CPU, without a model. The first thing that is wrong, or None."""
    reference = TorchBackend(torch.device("cpu"))
    for dtype in _TOLERANCES:
        for method, trial, *arguments in _examples(backend, dtype):
            if failure := attempted(partial(failure_of, trial, backend.using(method), reference, *arguments)):
                return f"{failure} in the trial of {trial.__name__.replace('_', ' ')}, in {dtype}"
    return noise_failure(backend)


def _examples(backend: Backend, dtype: torch.dtype) -> Iterator[tuple]:
    """A method, a trial and its arguments."""
    wide, narrow, dense = (torch.empty(shape, dtype=dtype) for shape in ((3, 1, 160), (3, 1, 144), (3, 160, 144)))
    outer, weight, form = Outer(wide, narrow), wide[0, 0], NormForm(True, 1e-5)
    bias = Term(weight.shape, [Summed(wide)], None)
    has_gram = backend.method(8, 2**13, 2**13, dtype, False) is Method.GRAM
    for method in Method if has_gram else (Method.STORED, Method.RECOMPUTED):
        yield method, clipped_group, [Term(dense.shape[1:], [outer], None), bias], 0.0
        yield method, measured_weight, outer, None
    heads = wide.view(3, 1, 5, 32).transpose(1, 2)
    for trial in (
        (clipped_group, [Term(dense.shape[1:], [Dense(dense)], None), bias], 0.01),
        (cross_entropy, wide[0], 2.0, 5.0),
        (norm, wide, weight, weight, form, dtype),
        (norm_backward, wide, wide, weight, form, True, True),
        (gated, Activation.SILU, wide, wide),
        (gated, Activation.SILU, wide, wide, wide),
        (rotation, heads, heads, heads[:, 0], heads[:, 0], (heads, heads), False),
    ):
        yield Method.STORED, *trial
