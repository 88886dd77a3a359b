import torch
from torch.nn import functional

from flashdp_kernels.torch_backend.gelu import gelu


def test_values_and_two_derivatives_equal_pytorchs():
    x, weights = 4 * torch.randn(2, 3, 50001)
    x[0, :2] = torch.tensor([-1e4, 1e4])
    results = []
    for function in (gelu, lambda x: functional.gelu(x.double(), approximate="tanh").float()):
        y = function(x.requires_grad_())
        (first,) = torch.autograd.grad(y, x, weights, create_graph=True)
        results.append((y, torch.autograd.grad(y, x, weights, retain_graph=True), torch.autograd.grad(first.sum(), x)))
    torch.testing.assert_close(*results)
