"""Whether a module is a norm over its input's last axis, and of which form. Its name and class say nothing."""

import itertools

import torch
from torch import Tensor, nn

from flashdp_kernels import NormForm

from ..probing import FLOAT_TYPES, agree, has_own_forward, likeness, made_up

_SIZES = (1e-7, 1e-5, 1e-3, 1e-1, 1e1, 1e5)  # of the made-up rows: the small show eps, and the large a clamp
_LEADING_AXES = {2: (6,), 3: (2, 3), 4: (2, 3, 1)}
_NARROWEST = 4  # below it, the input's gradient is mostly rounding error


class Norm:
    """A module that computes `form` on inputs with one of these numbers of axes."""

    def __init__(self, module: nn.Module, form: NormForm, ranks: frozenset[int]) -> None:
        self.module = module
        self.form = form
        self.ranks = ranks
        self._dtypes: dict[object, torch.dtype | None] = {}

    def output_dtype(self, x: Tensor) -> torch.dtype | None:
        """The type of the module's own output for `x` here, or None if `form` should not stand in for it."""
        weight = self.module._parameters["weight"]
        device = x.device
        if weight is None or x.ndim not in self.ranks or x.shape[-1:] != weight.shape or not x.numel():
            return None
        if type(x) is not Tensor or weight.device != device:
            return None
        key = (
            x.dtype,
            weight.dtype,
            device,
            torch.is_autocast_enabled(device.type),
            torch.get_autocast_dtype(device.type),
        )
        if key not in self._dtypes:
            self._dtypes[key] = self._probed_dtype(x)
        return self._dtypes[key]

    @torch.no_grad()
    def _probed_dtype(self, like: Tensor) -> torch.dtype | None:
        """The type of a copy's output for an input of the type of `like`. None unless both are in `FLOAT_TYPES`."""
        output = likeness(self.module, self.module.training, {}, {})(
            like.new_ones(*[1] * (like.ndim - 1), like.shape[-1])
        )
        assert isinstance(output, Tensor)
        return output.dtype if like.dtype in FLOAT_TYPES and output.dtype in FLOAT_TYPES else None


def probe_norm(module: nn.Module) -> Norm | None:
    """The LayerNorm or RMSNorm that `module` computes, or None if it computes neither.

    It tries a copy with made-up parameters, so the module's own may be anywhere and have any values.
    """
    shapes = {name: value.shape for name, value in module._parameters.items() if value is not None}
    if not ({"weight"} <= set(shapes) <= {"weight", "bias"}) or module._modules or module._buffers:
        return None
    if len(shapes["weight"]) != 1 or shapes["weight"][0] < _NARROWEST or len(set(shapes.values())) > 1:
        return None
    if not has_own_forward(module):
        return None
    candidates = sorted({value for value in vars(module).values() if type(value) is float and 0 < value < 1})
    for eps, centred, offset in itertools.product(candidates, ("bias" in shapes, "bias" not in shapes), (0.0, 1.0)):
        form = NormForm(centred, eps, offset)
        if _computes(module, form, 3, True):
            ranks = frozenset(
                rank for rank in _LEADING_AXES if all(_computes(module, form, rank, mode) for mode in (True, False))
            )
            return Norm(module, form, ranks) if 3 in ranks else None
    return None


def _computes(module: nn.Module, form: NormForm, rank: int, training: bool) -> bool:
    """Whether the module, in that mode, has the values and gradients of `form` on made-up input with `rank` axes."""
    names = [name for name in ("weight", "bias") if module._parameters.get(name) is not None]
    (width,) = module.get_parameter("weight").shape
    x, *parameters = made_up((len(_SIZES), width), *[(width,)] * len(names))
    x = ((x + 0.5) * x.new_tensor(_SIZES)[:, None]).view(*_LEADING_AXES[rank], width)

    def own(x: Tensor, *values: Tensor) -> object:
        return likeness(module, training, dict(zip(names, values, strict=True)), {})(x)

    return agree(own, lambda x, weight, bias=None: form(x, weight, bias), [x, *parameters])
