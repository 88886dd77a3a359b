"""Each fused layer against autograd on its definition, in float64."""

import math

import pytest
import torch

from flashdp_kernels import Activation, NormForm, select_backend

TOLERANCES = {torch.float32: 1e-5, torch.bfloat16: 1e-2, torch.float16: 2e-3}
pytestmark = pytest.mark.parametrize("dtype", list(TOLERANCES), ids=str)


@pytest.fixture(params=["torch", "triton"])
def layers(request, device):
    return select_backend(request.param, device).layers


def made_up(device, dtype, *shapes):
    torch.manual_seed(0)
    values = [torch.randn(shape).to(device, dtype) for shape in shapes]
    return values, [value.double().requires_grad_() for value in values]


def assert_close(actual, expected, dtype):
    assert actual.shape == expected.shape
    assert (actual.double() - expected).norm() <= TOLERANCES[dtype] * expected.norm()


@pytest.mark.parametrize("form", [NormForm(True, 1e-5), NormForm(False, 0.1, 1.0)], ids=["LayerNorm", "RMSNorm"])
@pytest.mark.parametrize(("tokens", "width"), [(1, 5), (19, 1030), (2, 8200)])
def test_a_norm_gives_each_record_its_own_gradients(layers, form, tokens, width, dtype, device):
    (x, dy, weight, bias), exact = made_up(device, dtype, (3, tokens, width), (3, tokens, width), width, width)
    x[1, -1, 2] = math.nan
    output = layers.norm(x, weight, bias, form, dtype)
    dx, d_weight, d_bias = layers.norm_backward(x, dy, weight, form, 3, True, True)
    for record in (0, 2):
        expected = form(exact[0][record], *exact[2:])
        gradients = torch.autograd.grad(expected, [exact[0], *exact[2:]], exact[1][record])
        assert_close(output[record], expected, dtype)
        assert_close(dx[record], gradients[0][record], dtype)
        assert_close(d_weight[record].sum(0), gradients[1], dtype)
        assert_close(d_bias[record].sum(0), gradients[2], dtype)


@pytest.mark.parametrize("activation", list(Activation))
@pytest.mark.parametrize("width", [7, 1040])
def test_a_gated_activation_matches(layers, activation, width, dtype, device):
    (both, dy), (exact, exact_dy) = made_up(device, dtype, (3, 2 * width), (3, width))
    with torch.no_grad():
        both[0, :2] = exact[0, :2] = torch.tensor([-300.0, 300.0])
    expected = activation(exact[:, :width]) * exact[:, width:]
    assert_close(layers.gated(*both.chunk(2, 1), activation), expected, dtype)
    actual = torch.cat(layers.gated_backward(*both.chunk(2, 1), dy, activation), dim=1)
    assert_close(actual, *torch.autograd.grad(expected, exact, exact_dy), dtype)


@pytest.mark.parametrize("wave_rows", [1, 2])
@pytest.mark.parametrize("width", [2, 20])
def test_a_rotation_and_its_transpose_match(layers, wave_rows, width, dtype, device):
    shapes = (2, 3, 17, width), (2, 1, 3, width), (wave_rows, 3, width), (wave_rows, 3, width)
    (q, k, cos, sin), exact = made_up(device, dtype, *shapes)
    q, x = q.transpose(1, 2), torch.cat([exact[0].transpose(1, 2), exact[1]], dim=1)
    expected = x * exact[2][:, None] + torch.cat([-x[..., width // 2 :], x[..., : width // 2]], 3) * exact[3][:, None]
    for back, values in ((False, expected), (True, torch.autograd.grad(expected, x, x)[0])):
        out = torch.empty_like(q), torch.empty_like(k)
        layers.rotate(q, k, cos, sin, out, back)
        assert_close(torch.cat(out, dim=1), values, dtype)
