"""The Gram norm never sees what is added. It must bound it all the same, and in ordinary records only just."""

import math

import numpy as np
import pytest
import torch
from triton.runtime.interpreter import TensorHandle, interpreter_builder

from flashdp_kernels import Clip, Outer, Rows, SharedGram, Summed, Term, clipped_sum, measure, select_backend
from flashdp_kernels.backend import Backend, Method
from flashdp_kernels.torch_backend import TorchBackend
from flashdp_kernels.triton_backend import clipped_products
from tests.helpers import needs_gpu

DTYPES = [torch.float32, torch.bfloat16, torch.float16]
OVERCLIPPING = {"torch": 1e-3, "triton": 1e-2}  # the most that the docs allow in an ordinary record


@pytest.fixture(params=["torch", "triton"])
def backend(request, device):
    torch.manual_seed(0)
    return select_backend(request.param, device).using(Method.GRAM)


def normal(backend, dtype, *shape):
    return torch.randn(shape).to(backend.device, dtype)


def dense(outer, rows=None):
    """Each record's gradient, in fp64."""
    gradients = outer.left.double().mT @ outer.right.double()
    for record in range(len(gradients) if rows else 0):
        gradients[record].index_add_(0, rows.ids[record], rows.values[record].double())
    return gradients


def clip(backend, uses, bound, bias=None):
    """The clipped sums for a weight and any bias, and the norms."""
    records, _, m = uses[0].left.shape
    totals = [torch.zeros(shape, device=backend.device) for shape in ((m, uses[0].right.shape[2]), (m,))]
    terms = [Term(total.shape, held, total) for total, held in zip(totals, (uses, bias), strict=True) if held]
    gains, norms, factors = (torch.ones(shape, device=backend.device) for shape in (records, (1, records), records))
    scaling = Clip(torch.tensor([bound], device=backend.device), 0.0, gains, 1.0, norms, factors)
    clipped_sum(backend, terms, scaling, 0, slice(0, records))
    return totals[0].double(), totals[1].double(), norms[0].double()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [(3, 1, 1, 33), (2, 70, 131, 65), (2, 33, 9, 1100), (1, 256, 24, 16)], ids=str)
def test_a_layers_norm_is_just_above_the_true_one_and_its_sum_is_exact(backend, shape, dtype):
    records, tokens, m, n = shape
    outer = Outer(normal(backend, dtype, records, tokens, m), normal(backend, dtype, records, tokens, n))
    weights, biases = dense(outer), outer.left.double().sum(1)
    weight, bias, norms = clip(backend, [outer], 1e-3, [Summed(outer.left)])
    ratios = norms / (weights.square().sum((1, 2)) + biases.square().sum(1)).sqrt()
    assert ratios.min() >= 1 - 1e-6 and ratios.max() <= 1 + OVERCLIPPING[backend.name]
    for total, gradients in ((weight, weights), (bias, biases)):
        expected = torch.tensordot(1e-3 / norms, gradients, 1)
        assert (total - expected).norm() <= 1e-5 * expected.norm()


@pytest.mark.parametrize("largest", [0, 2**23], ids=["large layer", "small layer"])
def test_records_in_the_middle_of_a_micro_batch_get_their_own_factors(monkeypatch, device, largest):
    monkeypatch.setattr(clipped_products, "LARGEST", largest)
    torch.manual_seed(0)
    backend = select_backend("triton", device).using(Method.GRAM)
    outer = Outer(normal(backend, torch.bfloat16, 18, 3, 300), normal(backend, torch.bfloat16, 18, 3, 8))
    outer.left[4, 1, 2] = math.nan
    gradients = dense(outer), outer.left.double().sum(1)
    norms = sum(values.flatten(1).square().sum(1) for values in gradients).sqrt() / 2
    bounds, gains = torch.tensor([0.0, norms.nanmedian().item()], device=device), torch.rand(21, device=device)
    scaling = Clip(bounds, 0.0, gains, 2.0, torch.zeros(2, 21, device=device), torch.zeros(21, device=device))
    totals = [torch.zeros(values.shape[1:], device=device) for values in gradients]
    terms = [Term(total.shape, [use], total) for total, use in zip(totals, (outer, Summed(outer.left)), strict=True)]
    clipped_sum(backend, terms, scaling, 1, slice(2, 20))
    torch.testing.assert_close(scaling.norms[1, 2:20], norms.float(), rtol=2e-3, atol=0, equal_nan=True)
    factors = (bounds[1] / scaling.norms[1, 2:20]).clamp(max=1).nan_to_num(0) * gains[2:20]
    torch.testing.assert_close(scaling.factors, torch.nn.functional.pad(factors, (2, 1)))
    for total, values in zip(totals, gradients, strict=True):
        expected = torch.tensordot(factors.double(), values.nan_to_num(0), 1)
        assert (total - expected).norm() <= 1e-5 * expected.norm()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("vocabulary", [64, 67], ids=["whole", "padded"])
@pytest.mark.parametrize("is_tied", [True, False], ids=["tied", "untied"])
def test_a_head_is_clipped_without_a_dense_gradient(backend, monkeypatch, is_tied, vocabulary, dtype):
    monkeypatch.setattr(Backend, "scratch", None)
    logits = normal(backend, dtype, 3, 20, 80)
    logits[..., vocabulary:] = math.nan
    outer = Outer(logits[..., :vocabulary], normal(backend, dtype, 3, 20, 16))
    ids = torch.randint(vocabulary - 5, vocabulary, (3, 23), device=backend.device)
    rows = Rows(ids, 4 * normal(backend, torch.float32, 3, 23, 16)) if is_tied else None
    gradients = dense(outer, rows)
    total, _, norms = clip(backend, [outer, rows] if is_tied else [outer], 1.0)
    ratios, expected = norms / gradients.norm(dim=(1, 2)), torch.tensordot(1 / norms, gradients, 1)
    assert ratios.min() >= 1 and ratios.max() <= 1 + OVERCLIPPING[backend.name]
    assert (total - expected).norm() <= 1e-5 * expected.norm()


def cancelling(backend, dtype, remainder):
    """One record whose second half undoes its first, but for a share `remainder` of one token."""
    left, right = normal(backend, dtype, 1, 20, 200).abs(), normal(backend, dtype, 1, 20, 70).abs()
    order = torch.randperm(20)
    return Outer(
        torch.cat([left, left[:, :1] * remainder, -left[:, order]], 1),
        torch.cat([right, right[:, :1], right[:, order]], 1),
    )


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("remainder", [1.0, 1e-2, 1e-4, 0.0])
def test_tokens_that_cancel_stay_within_the_bound(backend, remainder, dtype):
    assert clip(backend, [cancelling(backend, dtype, remainder)], 1e-9)[0].norm() <= 1e-9


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("remainder", [1e-1, 1e-3, 1e-5, 0.0])
def test_an_embedding_that_cancels_its_head_stays_within_the_bound(backend, remainder, dtype):
    logits = normal(backend, dtype, 1, 30, 67)
    logits[..., 12:] = 0
    outer = Outer(logits, normal(backend, dtype, 1, 30, 40))
    halves = (dense(outer)[:, :12] * (remainder - 1) / 2).float().repeat(1, 2, 1)
    rows = Rows(torch.arange(24, device=backend.device)[None] % 12, halves)
    assert clip(backend, [outer, rows], 1e-9)[0].norm() <= 1e-9


@pytest.mark.skipif(torch.cuda.is_available(), reason="changes the arithmetic of Triton's interpreter")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("remainder", [1.0, 0.3, 1e-2, 0.0])
def test_the_bound_holds_on_the_worst_tensor_cores_that_it_allows(monkeypatch, remainder, dtype):
    """Each sum errs by all that is assumed: downwards in the norm, and upwards in what is added."""

    def dot(a, b, total, *_):
        a, b = a.data.astype(np.float64), b.data.astype(np.float64)
        error = direction * a.shape[1] * 2.0**-22 * (np.abs(a) @ np.abs(b))
        return TensorHandle((a @ b + total.data + error).astype(np.float32), total.dtype.scalar)

    torch.manual_seed(0)
    monkeypatch.setattr(interpreter_builder, "create_dot", dot)
    backend = select_backend("triton", torch.device("cpu"))
    outer, total, direction = cancelling(backend, dtype, remainder), torch.zeros(200, 70), -1
    measured, direction = backend.by_gram(outer, None), 1
    measured.add_to(total, torch.ones(1))
    assert dense(outer).norm() < total.double().norm() <= measured.squared_norms.sqrt()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_an_operand_whose_squares_underflow_stays_within_the_bound(backend, dtype):
    outer = Outer(normal(backend, dtype, 1, 5, 20) * 1e-24, normal(backend, dtype, 1, 5, 20) * 1e18)
    assert clip(backend, [outer], 1e-7)[0].norm() <= 1e-7


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("place", range(3), ids=["logits", "hidden", "embedding"])
def test_a_non_finite_record_adds_zero(backend, place, poison):
    values = [normal(backend, torch.bfloat16, 3, 5, width) for width in (40, 9, 9)]
    values[place][1, 2, 3] = poison
    outer, rows = Outer(*values[:2]), Rows(torch.randint(40, (3, 5), device=backend.device), values[2])
    others = slice(0, 3, 2)
    torch.testing.assert_close(
        clip(backend, [outer, rows], 1.0)[0], clip(backend, [outer[others], rows[others]], 1.0)[0]
    )


def test_the_margin_on_triton_does_not_follow_the_other_records_lengths(device):
    backend = select_backend("triton", device).using(Method.GRAM)
    left, right = normal(backend, torch.bfloat16, 2, 200, 24), normal(backend, torch.bfloat16, 2, 200, 16)
    left[0, 30:] = 0
    outers = Outer(left[:1, :30], right[:1, :30]), Outer(left, right)
    alone, padded = (measure(backend, torch.Size((24, 16)), [outer], False).squared_norms[0] for outer in outers)
    assert alone.item() == pytest.approx(padded.item(), rel=1e-5)


@pytest.mark.parametrize("tokens", [32, 64, 128, 200])
def test_short_records_take_the_gram_method_for_gpt2s_head(device, tokens):
    assert TorchBackend(torch.device("cpu")).method(tokens, 50257, 768, torch.float32, False, True) is Method.GRAM
    for dtype in DTYPES:
        assert select_backend("triton", device).method(tokens, 50257, 768, dtype, False, True) is Method.GRAM


@needs_gpu
def test_pytorch_on_a_gpu_takes_the_gram_method_for_a_head_unless_products_may_be_tf32(device):
    backend, head = TorchBackend(device), (32, 50257, 768, torch.float16, False, True)
    assert backend.method(*head) is Method.GRAM
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    try:
        assert backend.method(*head) is Method.STORED
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


@pytest.mark.parametrize("clipping", ["per_layer", "flat"])
def test_layers_with_one_input_compute_its_gram_matrices_once(backend, clipping):
    """The norms are those of each layer alone, so what was shared is right. A poisoned copy shows that it was used."""
    shared, x = SharedGram(), normal(backend, torch.bfloat16, 2, 40, 32)

    def norms(dy, right, place):
        outer = Outer(dy, right, place)
        if clipping == "flat":
            return measure(backend, torch.Size((dy.shape[2], 32)), [outer], True).squared_norms.sqrt().double()
        return clip(backend, [outer], 1.0)[2]

    for width in (1100, 16, 32):
        dy = normal(backend, torch.bfloat16, 2, 40, width)
        ratios = norms(dy, x.view_as(x), shared) / dense(Outer(dy, x)).norm(dim=(1, 2))
        assert ratios.min() >= 1 and ratios.max() <= 1 + OVERCLIPPING[backend.name]
    shared._gram.fill_(math.nan)
    assert norms(dy, x, shared).isnan().all()
    for other in (x.mul_(2), x.clone()):  # changed since, or other memory
        torch.testing.assert_close(norms(dy, other, shared), norms(dy, other, None))
        shared._gram.fill_(math.nan)
