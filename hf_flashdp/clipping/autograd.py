"""The path that is right for any model: with one unit in a pass, plain autograd gives that unit's gradient."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.utils import checkpoint

from flashdp_kernels import Dense

from .. import compat
from .tape import Tape


class PlainAutograd:
    """Hands each parameter's gradient to the tape as autograd completes it, so a group is clipped and freed at once.

    No unclipped gradient outlives the pass.
    """

    def __init__(self, parameters: Mapping[str, nn.Parameter], around_backward: Callable[[set[Tensor]], Any]) -> None:
        self._parameters = parameters
        self._around_backward = around_backward
        self._tape: Tape | None = None
        self._own_backward: int | None = None  # the id of the backward pass that `run` started
        self._deferred: set[str] = set()  # parameters whose gradients are delivered once that pass has ended

    @property
    def is_running(self) -> bool:
        return self._tape is not None

    def arrived(self, name: str, parameter: Tensor) -> None:
        """Deliver `parameter.grad` to the tape, unless more may follow. Called whenever autograd has added to it."""
        if self._tape is None or parameter.grad is None:
            return
        if name in self._deferred or compat.current_backward() != self._own_backward:
            self._deferred.add(name)  # a backward pass of the model's own, as in reversible layers: more may follow
        else:
            self._deliver(self._tape, name, parameter)

    def run(self, tape: Tape, forward: Callable[[], Tensor]) -> None:
        """Backpropagate the one unit's loss that `forward` returns, and deliver its gradients to `tape`."""
        self._drop_gradients()
        self._tape = tape
        self._own_backward = None
        self._deferred = set()
        tape.expect(self._parameters)
        try:
            with _checkpoints_in_one_graph():
                loss = forward()
                if loss.requires_grad:
                    loss.register_hook(self._note_own_backward)
                    with self._around_backward(leaves_of(loss)):
                        loss.backward()
            for name in sorted(self._deferred):
                self._deliver(tape, name, self._parameters[name])
        finally:
            self._tape = None
            self._drop_gradients()

    def _note_own_backward(self, _: Tensor) -> None:
        self._own_backward = compat.current_backward()

    @staticmethod
    @torch.no_grad()
    def _deliver(tape: Tape, name: str, parameter: Tensor) -> None:
        gradient = parameter.grad
        parameter.grad = None
        if gradient is not None:
            tape.deliver({name: Dense(gradient.to_dense()[None], disposable=True)})

    def _drop_gradients(self) -> None:
        for parameter in self._parameters.values():
            parameter.grad = None


def graph_of(loss: Tensor) -> dict[Node, list[Node]]:
    """Each node of the autograd graph that leads to `loss`, with its differentiable inputs."""
    graph: dict[Node, list[Node]] = {}
    waiting = [loss.grad_fn] if loss.grad_fn else []
    while waiting:
        if (node := waiting.pop()) not in graph:
            graph[node] = [earlier for earlier, _ in node.next_functions if earlier is not None]
            waiting += graph[node]
    return graph


def leaves_of(loss: Tensor) -> set[Tensor]:
    """The tensors that a backward pass would give a `.grad`."""
    return {node.variable for node, inputs in graph_of(loss).items() if not inputs and hasattr(node, "variable")}


@contextlib.contextmanager
def _checkpoints_in_one_graph() -> Iterator[None]:
    """Make reentrant gradient checkpoints non-reentrant.

    A reentrant one has a backward pass of its own, so a shared weight's gradient would come in parts.
    """

    def apply(function: Callable[..., Any], preserve: bool, *args: object) -> object:
        return checkpoint.checkpoint(function, *args, use_reentrant=False, preserve_rng_state=preserve)

    checkpoint.CheckpointFunction.apply = apply  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del checkpoint.CheckpointFunction.apply
