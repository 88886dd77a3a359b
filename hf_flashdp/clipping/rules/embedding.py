"""`nn.Embedding` and its subclasses, without a dense gradient per record."""

from functools import partial

from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from flashdp_kernels import Rows

from .call import Call, Forward


def embedding(call: Call, *args: object, **kwargs: object) -> object:
    # Subclasses shift the ids or scale the result, so their own forward runs, and only its look-up is replaced.
    with LookUp(call.module, partial(look_up, call)):
        return call.forward(*args, **kwargs)


def look_up(call: Call, padding: int | None, ids: Tensor) -> Tensor:
    """The table's rows for `ids`. Its gradient is delivered as ids and rows, and is zero for the id `padding`."""
    ids = call.by_row(ids, 0)

    def backward(gradient: Tensor) -> None:
        if padding is not None:
            gradient = gradient.masked_fill((ids == padding)[..., None], 0)
        call.deliver(weight=lambda: Rows(call.by_unit(ids, 0).long(), call.by_unit(gradient, 1)))

    return call.on_backward(functional.embedding(ids, call.constant("weight")), backward)


class LookUp(TorchFunctionMode):
    """Replaces the table look-up inside an embedding's own forward, by a function of `padding_idx` and the ids."""

    def __init__(self, module: nn.Module, replacement: Forward) -> None:
        super().__init__()
        self.module = module
        self.replacement = replacement
        self.looked_up = False

    def __torch_function__(self, func: Forward, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        if func is not functional.embedding or args[1] is not self.module.weight or self.looked_up:
            return func(*args, **kwargs or {})
        self.looked_up = True
        return self.replacement((kwargs or {}).get("padding_idx"), args[0])
