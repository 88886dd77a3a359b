import pytest
import torch
from torch.nn import functional

from flashdp_kernels.torch_backend import attention as blocked


@pytest.mark.parametrize("masked", [False, True])
def test_values_and_gradients_equal_plain_attention_with_the_same_dropout_masks(monkeypatch, masked):
    monkeypatch.setattr(blocked, "_BLOCK_ELEMENTS", 1)
    torch.manual_seed(0)
    q, k, v = (torch.randn(2, 150, 3, 8).transpose(1, 2).requires_grad_() for _ in range(3))
    allowed = torch.ones(2, 1, 150, 150, dtype=torch.bool).tril()
    if masked:
        allowed[0, ..., 100:] = allowed[1, ..., :5] = False  # right padding, and left

    def run(values):
        torch.manual_seed(1)
        return blocked.attention(q, k, values, allowed if masked else None, 0.25, 0.3)

    identity = torch.eye(150).expand(2, 3, 150, 150)
    kept = run(identity) != 0
    expected = (functional.scaled_dot_product_attention(q, k, identity, allowed, scale=0.3) * kept / 0.75) @ v
    actual, weights = run(v), torch.randn(2, 3, 150, 8)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(out, (q, k, v), weights) for out in (actual, expected)))
    assert kept.sum() / (3 * allowed.sum()) == pytest.approx(0.75, abs=0.01)
    assert not torch.equal(kept[0, 0], kept[0, 1])


@pytest.mark.parametrize("masked", [False, True])
def test_grouped_heads_without_dropout_equal_plain_attention_and_draw_nothing(masked):
    q, k, v = (torch.randn(2, 150, heads, 8).transpose(1, 2).requires_grad_() for heads in (6, 2, 2))
    allowed = torch.ones(2, 1, 150, 150, dtype=torch.bool).tril().triu(-20 if masked else -150)
    weights, state = torch.randn(q.shape), torch.get_rng_state()
    expected = functional.scaled_dot_product_attention(q, k, v, allowed, scale=0.3, enable_gqa=True)
    actual = blocked.attention(q, k, v, allowed if masked else None, 0.0, 0.3)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(out, (q, k, v), weights) for out in (actual, expected)))
    assert torch.equal(state, torch.get_rng_state())
