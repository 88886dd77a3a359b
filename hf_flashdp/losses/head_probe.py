"""Find the fastest loss that is a language model's own, by experiment on a made-up record."""

from typing import Any

import torch
from torch import Tensor, nn

from flashdp_kernels import LogitTransform

from ..clipping.groups import owners
from ..clipping.patching import replaced_forward
from ..clipping.rules import computes_like
from .head import FusedHead
from .objectives import CausalLM, OwnLoss, logits_of, mean_cross_entropy, split_labels, without_adapters


def plain_head(model: nn.Module) -> nn.Linear | None:
    """The output layer, if it is an unmodified `nn.Linear`."""
    head: Any = getattr(without_adapters(model), "get_output_embeddings", lambda: None)()
    plain = isinstance(head, nn.Linear) and computes_like(head, nn.Linear) and "weight" in head._parameters
    return head if plain and not (head._forward_hooks or head._forward_pre_hooks or head._backward_hooks) else None


@torch.no_grad()
def fastest_objective(model: nn.Module, ids: Tensor) -> CausalLM:
    """The model must be in eval mode and not yet patched."""
    names = owners(model)
    inputs, labels = split_labels({"input_ids": ids, "labels": ids})
    logits, own = logits_of(model(**inputs)), model(**inputs, labels=ids)
    own_loss = own[0] if isinstance(own, tuple) else own["loss"]
    tolerance = max(1e-5, 2 * torch.finfo(own_loss.dtype).eps)
    if logits.shape[:2] != ids.shape or not torch.allclose(
        mean_cross_entropy(logits, labels), own_loss.float(), rtol=tolerance, equal_nan=True
    ):
        return OwnLoss()
    head = plain_head(model)
    if head is None:
        return CausalLM()
    # An untrained model's logits are too small to show a soft cap, so the head is made to return large ones.
    probe = torch.linspace(-100, 100, head.out_features, device=ids.device).to(logits.dtype).repeat(*ids.shape, 1)
    seen = []

    def forward(hidden: Tensor) -> Tensor:
        seen.append(hidden.shape[:-1])
        return probe.clone()

    with replaced_forward(head, forward):
        result = logits_of(model(**inputs))
    if seen == [ids.shape] and result.shape == probe.shape:
        for transform in _candidates(without_adapters(model).config.get_text_config()):
            if torch.allclose(transform(probe).float(), result.float(), rtol=4 * torch.finfo(probe.dtype).eps):
                return CausalLM(FusedHead(head, names.get(head, {}), transform))
    return CausalLM()


def _candidates(config: Any) -> list[LogitTransform]:
    def number(name: str, default: float) -> float:
        return float(getattr(config, name, None) or default)

    scales = (1.0, number("logit_scale", 1), 1 / number("logits_scaling", 1), number("lm_head_multiplier", 1))
    return [LogitTransform(scale, cap) for scale in scales for cap in (0.0, number("final_logit_softcapping", 0))]
