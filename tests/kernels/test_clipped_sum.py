import math

import pytest
import torch

from flashdp_kernels import Clip, Dense, Outer, Rows, Summed, Term, clipped_sum, measure, select_backend
from flashdp_kernels.backend import Method
from flashdp_kernels.gradients import squared_norms
from flashdp_kernels.gram import measure_by_gram
from flashdp_kernels.torch_backend import TorchBackend
from tests.helpers import needs_gpu

CPU = torch.device("cpu")
PATHS = [("torch", method) for method in Method] + [("triton", Method.STORED), ("triton", Method.RECOMPUTED)]


@pytest.fixture(params=PATHS, ids=lambda path: f"{path[0]}-{path[1].value}")
def backend(request, device):
    name, method = request.param
    backend = select_backend(name, CPU if method is Method.GRAM else device)
    backend.method = lambda *_: method
    return backend


def operands(backend, b, t, m, n, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    return (torch.randn(b, t, width, generator=generator).to(backend.device, dtype) for width in (m, n))


def clip_to(bound, records, device, stability=0.0):
    gains, norms, factors = (torch.ones(shape, device=device) for shape in (records, (1, records), records))
    return Clip(torch.full((1,), float(bound), device=device), stability, gains, 1.0, norms, factors)


def run(backend, left, right, bound):
    total = torch.zeros(left.shape[2], right.shape[2], device=left.device)
    terms = [Term(total.shape, [Outer(left, right)], total)]
    clipped_sum(backend, terms, clip_to(bound, len(left), left.device), 0, slice(0, len(left)))
    return total.double()


def exact(left, right, bound, dtype=torch.float64):
    total = torch.zeros(left.shape[2], right.shape[2], dtype=torch.float64, device=left.device)
    for one, other in zip(left, right, strict=True):
        gradient = (one.to(dtype).T @ other.to(dtype)).double()
        total += gradient * min(1, bound / gradient.norm())
    return total


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("shape", [(0, 4, 8, 8), (1, 1, 1, 33), (3, 17, 131, 65), (5, 40, 7, 130)], ids=str)
def test_the_error_is_no_more_than_pytorchs_own(backend, shape, dtype):
    left, right = operands(backend, *shape, dtype)
    expected = exact(left, right, 2.0)
    own_error = (exact(left, right, 2.0, dtype) - expected).norm()
    assert (run(backend, left, right, 2.0) - expected).norm() <= 2.5 * own_error + 3e-5 * expected.norm()


def test_strided_operands_are_read_correctly(backend):
    left, right = operands(backend, 4, 20, 18, 20)
    left, right = left[::2, :, ::2], right[::2].mT
    torch.testing.assert_close(run(backend, left, right, 2.0), exact(left, right, 2.0), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("width", [9, 200])
def test_a_non_finite_record_adds_zero(backend, poison, width):
    left, right = operands(backend, 3, 5, width, width)
    left[1, 2, 3] = right[1, 2, 0] = poison
    torch.testing.assert_close(run(backend, left, right, 2.0), exact(left[::2], right[::2], 2.0), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [1e2, 1e4, 1e6])
def test_token_gradients_that_cancel_stay_within_the_bound(backend, size, dtype):
    left, right = operands(backend, 1, 8, 24, 24)
    left = torch.cat([left * size, -left * size + torch.randn_like(left)], dim=1).to(dtype)
    assert run(backend, left, right.repeat(1, 2, 1).to(dtype), 0.1).norm() <= 0.1 * (1 + 1e-6)


def test_the_gram_norm_is_a_tight_upper_bound_with_tied_rows():
    left, right = operands(TorchBackend(CPU), 3, 20, 50, 16)
    rows = Rows(torch.randint(4, (3, 9)), torch.randn(3, 9, 16))
    dense = left.double().mT @ right.double()
    for record in range(3):
        dense[record].index_add_(0, rows.ids[record], rows.values[record].double())
    ratio = measure_by_gram(Outer(left, right), rows).squared_norms / dense.square().sum((1, 2))
    assert ratio.min() >= 1 and ratio.max() < 1 + 1e-4


def test_repeated_ids_are_summed_before_the_norm():
    ids, values = torch.tensor([[2, 0, 2], [1, 1, 1]]), torch.randn(2, 3, 4)
    dense = torch.stack([torch.zeros(3, 4).index_add_(0, i, v) for i, v in zip(ids, values, strict=True)])
    measured, total = measure(TorchBackend(CPU), dense.shape[1:], [Rows(ids, values)], False), torch.zeros(3, 4)
    measured.add_to(total, torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(measured.squared_norms, dense.square().sum((1, 2)))
    torch.testing.assert_close(total, dense[0] + 2 * dense[1])


def test_values_that_are_not_disposable_are_left_alone():
    values = torch.randn(2, 3)
    copy = values.clone()
    measure(TorchBackend(CPU), values.shape[1:], [Dense(values)], False).add_to(torch.zeros(3), torch.full((2,), 0.5))
    assert torch.equal(values, copy)


@pytest.mark.parametrize("shape", [(30000, 768), (23_000_001,)], ids=str)
def test_norms_of_large_gradients_do_not_come_out_low(shape):
    values = torch.randn(1, *shape)
    assert squared_norms(values).item() == pytest.approx(values.double().square().sum().item(), rel=1e-6)


@pytest.mark.parametrize(("name", "method"), [("torch", "record_gradients"), ("triton", "_store")])
def test_stored_gradients_come_in_chunks_that_fit_the_workspace(name, method, device):
    backend, chunks = select_backend(name, device), []
    backend.workspace_bytes, store = 5 * 16 * 16 * 4, getattr(backend, method)
    setattr(backend, method, lambda outer, out, *rest: (chunks.append(len(out)), store(outer, out, *rest))[1])
    left, right = operands(backend, 17, 64, 16, 16)
    torch.testing.assert_close(run(backend, left, right, 1.0), exact(left, right, 1.0), rtol=1e-4, atol=1e-6)
    assert chunks == [5, 5, 5, 2] and backend.workspace.nbytes <= backend.workspace_bytes


def assert_clips_group(backend, uses, gradients, stability=0.0, tolerance=1e-5):
    """`gradients` holds each term's exact per-record values. The bound is their median norm."""
    norms = sum(values.double().reshape(len(values), -1).square().sum(1) for values in gradients).sqrt()
    bound = norms.nanmedian().item()
    factors = (bound / (norms + stability) if stability else (bound / norms).clamp(max=1)).nan_to_num(0)
    clip = clip_to(bound, len(norms), backend.device, stability)
    totals = [torch.zeros(values.shape[1:], device=backend.device) for values in gradients]
    terms = [Term(total.shape, held, total) for total, held in zip(totals, uses, strict=True)]
    clipped_sum(backend, terms, clip, 0, slice(0, len(norms)))
    torch.testing.assert_close(clip.norms[0], norms.float(), rtol=max(tolerance, 2e-4), atol=0, equal_nan=True)
    for total, values in zip(totals, gradients, strict=True):
        expected = torch.tensordot(factors, values.double().nan_to_num(0), 1)
        assert (total - expected).norm() <= max(tolerance, 2e-4) * expected.norm()


@pytest.mark.parametrize("stability", [0.0, 0.01])
@pytest.mark.parametrize("shape", [(19, 5, 9, 20), (2, 130, 70, 3), (3, 100, 300, 290)], ids=str)
def test_a_weight_and_its_bias_are_clipped_together(backend, shape, stability):
    left, right = operands(backend, *shape)
    left[1, 2, 3] = math.nan
    gradients = [left.double().mT @ right.double(), left.double().sum(1)]
    assert_clips_group(backend, [[Outer(left, right)], [Summed(left)]], gradients, stability)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("shapes", [[()], [(70001,), ()], [(3, 4, 5), (2,), (1,)], [(0,), (3,)]], ids=str)
@pytest.mark.parametrize("name", ["torch", "triton"])
def test_dense_gradients_of_any_type_and_shape_are_clipped_and_left_alone(name, shapes, dtype, device):
    gradients = [torch.randn(3, *shape, device=device).to(dtype) for shape in shapes]
    gradients = [values.mT.contiguous().mT if values.ndim > 2 else values for values in gradients]
    copies = [values.clone() for values in gradients]
    assert_clips_group(select_backend(name, device), [[Dense(values)] for values in gradients], copies)
    assert all(map(torch.equal, gradients, copies))


@pytest.mark.parametrize("name", ["torch", "triton"])
def test_repeated_rows_join_a_padded_bfloat16_product(name, device):
    product = torch.randn(3, 16, 8, device=device).bfloat16()[:, :11]
    rows = Rows(torch.randint(3, (3, 400), device=device), torch.randn(3, 400, 8, device=device))
    expected = torch.stack([g.float().index_add(0, *r) for g, *r in zip(product, rows.ids, rows.values, strict=True)])
    assert_clips_group(select_backend(name, device), [[Dense(product, True), rows]], [expected], tolerance=4e-3)


def test_a_product_too_large_for_float16_is_kept(backend):
    left, right = (300 * values.abs() for values in operands(backend, 2, 9, 8, 8, torch.float16))
    backend.product_dtype = lambda dtype: dtype
    assert_clips_group(backend, [[Outer(left, right)]], [left.double().mT @ right.double()])


def test_the_norm_method_follows_the_shape(device):
    cpu, triton = TorchBackend(CPU, bf16_units=False), select_backend("triton", device)
    assert [cpu.method(t, 768, 3072, torch.float32, False) for t in (16, 1024)] == [Method.GRAM, Method.STORED]
    assert [triton.method(t, 768, 3072, torch.bfloat16, False) for t in (16, 1024)] == [Method.GRAM, Method.STORED]
    assert triton.method(128, 300, 300, torch.bfloat16, False) is Method.RECOMPUTED


def test_the_gram_method_is_off_when_fp32_products_may_be_rounded():
    torch.set_float32_matmul_precision("medium")
    try:
        assert TorchBackend(CPU).method(16, 768, 3072, torch.float32, False) is Method.STORED
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_gpu
def test_offsets_past_two_to_the_31_on_a_gpu():
    left = torch.zeros(3, 2**15, 2**15, dtype=torch.bfloat16, device="cuda")
    right = torch.ones(3, 2**15, 16, dtype=torch.bfloat16, device="cuda")
    left[2, -1, -1] = 1
    total = run(select_backend("triton", left.device), left, right, 100.0)
    assert total.sum() == 16 and total[-1].sum() == 16


@needs_gpu
@pytest.mark.parametrize("name", ["torch", "triton"])
def test_no_host_synchronisation_and_equal_results_on_the_last_gpu(name):
    backend = select_backend(name, torch.device("cuda", torch.cuda.device_count() - 1))
    left, right = operands(backend, 8, 1024, 768, 3072, torch.bfloat16)
    first = run(backend, left, right, 1.0)
    torch.cuda.set_sync_debug_mode("error")
    try:
        second = run(backend, left, right, 1.0)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(first, second)
