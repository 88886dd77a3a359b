"""One small rule per layer type, and the choice among them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from .call import Call, Forward
from .convolution import convolution, is_plain_convolution
from .embedding import embedding
from .generic import deliver_rows, generic, substituted
from .layer_norm import layer_norm
from .linear import conv1d, linear
from .norm import norm
from .norm_probe import probe_norm

Rule = Forward  # with a `Call` as its first argument
RecordGradients = Callable[[Any, tuple[Any, ...], Tensor], Mapping[str, Tensor]]  # the user's own types

_BUILT_IN: dict[type[nn.Module], Rule] = {nn.Linear: linear, Conv1D: conv1d, nn.LayerNorm: layer_norm}
_BUILT_IN |= {nn.Conv1d: convolution, nn.Conv2d: convolution}
_REGISTERED: dict[type[nn.Module], Rule] = {}


class RuleError(ValueError):
    """A registered rule broke its contract."""


def register_rule(layer_type: type[nn.Module], gradients: RecordGradients) -> None:
    """Say how to compute per-record gradients for modules of exactly `layer_type`, in place of the generic rule.

    The rule is used in padded batches. It is not used under vmap, where no code of yours sees more than one record, or
    when a record goes through plain autograd. Register it before training begins. It lasts for the process, and
    replaces any earlier rule for the type. Nothing is returned.

    Args:
        layer_type: a subclass of `nn.Module` whose `forward` returns one tensor. Its own subclasses are not covered.
        gradients: `gradients(module, inputs, output_gradient)` gets the positional inputs of one forward call and the
            gradient of its output. It returns, for each of the module's own trainable parameters by attribute name, a
            tensor of shape `[batch, *parameter.shape]`. Row b must depend on record b alone, or the guarantee does not
            hold. Clipping and noise are not its concern.

    Raises:
        TypeError: `layer_type` is not a subclass of `nn.Module`, or `gradients` cannot be called.

    For example::

        def gain_rule(module, inputs, output_gradient):  # for forward(x) = x * self.gain, x: [batch, tokens, width]
            return {"gain": (inputs[0] * output_gradient).sum(1)}

        register_rule(Gain, gain_rule)
    """
    if not (isinstance(layer_type, type) and issubclass(layer_type, nn.Module) and callable(gradients)):
        raise TypeError("register_rule takes a subclass of nn.Module and a function.")
    _REGISTERED[layer_type] = partial(_registered, gradients)


def rule_for(module: nn.Module, is_vectorised: bool = False) -> Rule | None:
    """The rule that gives the per-unit gradients of the module's own parameters.

    None if it has trainable parameters in its children and no registered rule. A gradient that then reaches its own
    parameters is refused. Under vmap, no code of the user's sees more than one record, so a registered rule is not
    used.
    """
    if type(module) in _REGISTERED and not is_vectorised:
        return _REGISTERED[type(module)]
    if any(parameter.requires_grad for child in module.children() for parameter in child.parameters()):
        return None
    own = {name for name, parameter in module.named_parameters(recurse=False) if parameter.requires_grad}
    if isinstance(module, nn.Embedding) and own == {"weight"}:
        return embedding
    if found := probe_norm(module):
        return partial(norm, found)
    for layer_type, rule in _BUILT_IN.items():
        if computes_like(module, layer_type) and own <= {"weight", "bias"} and "weight" in module._parameters:
            return rule if rule is not convolution or is_plain_convolution(module) else generic
    return generic


def feature_axes(module: nn.Module) -> int:
    """How many of its input's last axes a layer with a rule takes together."""
    if isinstance(module, nn.Conv1d | nn.Conv2d):
        return len(module.weight.shape) - 1
    return len(getattr(module, "normalized_shape", [1]))


def has_registered_rule(module: nn.Module) -> bool:
    return type(module) in _REGISTERED


def computes_like(module: nn.Module, layer_type: type[nn.Module]) -> bool:
    """Whether the module is a `layer_type` whose `forward` has been neither overridden nor replaced."""
    return isinstance(module, layer_type) and getattr(module.forward, "__func__", None) is layer_type.forward


def _registered(gradients: RecordGradients, call: Call, *args: object, **kwargs: object) -> Tensor:
    """The rule that wraps a user's `gradients`: it checks the shapes of their results, and delivers them."""
    inputs = [call.by_row(arg, 0, n) if isinstance(arg, Tensor) and arg.ndim else arg for n, arg in enumerate(args)]
    with substituted(call.module, {attribute: call.constant(attribute) for attribute in call.names}):
        output = call.forward(*inputs, **kwargs)
    constants = tuple(value.detach() if isinstance(value, Tensor) else value for value in inputs)

    def backward(gradient: Tensor) -> None:
        result = gradients(call.module, constants, gradient)
        for attribute, name in call.names.items():
            shape = (len(gradient), *call.tape.settings.shapes[name])
            if attribute not in result or result[attribute].shape != shape:
                raise RuleError(
                    f"The rule for {type(call.module).__name__} must return '{attribute}' with the shape {shape}."
                )
        deliver_rows(call, result)

    return call.on_backward(output, backward)
