"""`nn.Conv1d` and `nn.Conv2d`, as a linear layer on the patches of their input."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from flashdp_kernels import Outer, Summed

from .call import Call


def is_plain_convolution(module: Any) -> bool:
    return module.groups == 1 and module.padding_mode == "zeros" and not isinstance(module.padding, str)


def convolution(call: Call, input: Tensor) -> Tensor:
    module: Any = call.module
    input = call.by_row(input, 1 + len(module.kernel_size))

    def backward(gradient: Tensor, patches: Tensor) -> None:
        dtype = call.tape.settings.backend.product_dtype(gradient.dtype)
        units = call.tape.units
        patches = functional.pad(patches.to(dtype), [side for side in module.padding[::-1] for _ in range(2)])
        for axis, (size, stride, gap) in enumerate(
            zip(module.kernel_size, module.stride, module.dilation, strict=True)
        ):
            patches = patches.unfold(2 + axis, (size - 1) * gap + 1, stride)[..., ::gap]
        # [records, channels, *positions, *kernel] becomes [units, positions, channels × kernel].
        patches = patches.movedim(1, 1 + len(module.kernel_size)).reshape(units, -1, module.weight[0].numel())
        outputs = gradient.to(dtype).movedim(1, -1).reshape(units, -1, gradient.shape[1]).contiguous()
        call.deliver(weight=lambda: Outer(outputs, patches.contiguous()), bias=lambda: Summed(outputs))

    convolve = functional.conv1d if isinstance(module, nn.Conv1d) else functional.conv2d
    weight = call.constant("weight")
    bias = call.optional("bias")
    return call.on_backward(
        convolve(input, weight, bias, module.stride, module.padding, module.dilation), backward, input
    )
