"""Finding out what a module computes, by running a copy of it on made-up values."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

FLOAT_TYPES = (torch.float32, torch.bfloat16, torch.float16)


def has_own_forward(module: nn.Module) -> bool:
    """Whether the module's `forward` is still its class's, with nothing put in its place."""
    return getattr(module.forward, "__func__", None) is type(module).forward


def likeness(
    module: nn.Module, training: bool, parameters: Mapping[str, Tensor], children: Mapping[str, nn.Module]
) -> Callable[..., object]:
    """The class's `forward` on a copy of `module` with other parameters and children. It runs no hooks."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), training=training)
    vars(copy).update(_parameters={**module._parameters, **parameters}, _modules={**module._modules, **children})
    return lambda *args: type(module).forward(copy, *args)


def made_up(*shapes: Sequence[int]) -> list[Tensor]:
    """Normal values in fp32 on the CPU, the same every time."""
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu") for shape in shapes]


def agree(actual: Callable[..., object], expected: Callable[..., Tensor], inputs: Sequence[Tensor]) -> bool:
    """Whether two functions give the same values and gradients, row by row. One that raises agrees with nothing."""
    with _isolated():
        try:
            pairs = zip(_results(actual, inputs), _results(expected, inputs), strict=True)
            return all(
                one.shape == other.shape and bool(((one - other).norm(dim=-1) <= 2e-5 * other.norm(dim=-1)).all())
                for one, other in pairs
            )
        except Exception:
            return False


def _results(function: Callable[..., object], inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The function's output, and its inputs' gradients for a made-up output gradient."""
    leaves = [value.clone().requires_grad_() for value in inputs]
    output = function(*leaves)
    if not isinstance(output, Tensor) or not all(map(torch.equal, leaves, inputs)):
        raise TypeError("not a function from tensors to a tensor")
    # The first draw is thrown away, so that the output's gradient is not a copy of a made-up input.
    return output, *torch.autograd.grad(output, leaves, made_up((3,), output.shape)[1])


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    with torch.random.fork_rng([]), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield
