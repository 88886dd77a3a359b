import pytest
import torch

from flashdp_kernels import LogitTransform, head_gradients, select_backend


@pytest.mark.parametrize("transform", [LogitTransform(), LogitTransform(0.3), LogitTransform(2.0, 5.0)], ids=str)
@pytest.mark.parametrize("vocabulary", [3, 4099])
@pytest.mark.parametrize("name", ["torch", "triton"])
def test_losses_and_logit_gradients_equal_autograds(name, vocabulary, transform, device):
    torch.manual_seed(0)
    hidden, weight, bias = (torch.randn(size, device=device) for size in ((2, 3, 8), (vocabulary, 8), (vocabulary,)))
    labels, weights = torch.randint(vocabulary, (2, 3), device=device), torch.rand(2, 3, device=device)
    logits = (hidden @ weight.T + bias).double().requires_grad_()
    expected = torch.nn.functional.cross_entropy(transform(logits).mT, labels, reduction="none")
    (expected * weights).sum().backward()
    out = torch.empty(2, 3, vocabulary, device=device)
    losses = head_gradients(
        select_backend(name, device), hidden, weight, bias, labels, weights, transform, out, vocabulary
    )
    torch.testing.assert_close(losses, expected.float())
    torch.testing.assert_close(out, logits.grad.float())
