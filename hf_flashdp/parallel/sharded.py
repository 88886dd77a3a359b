"""FSDP2: parameters, accumulated gradients and optimizer state are sharded over the replicas.

A group's clipped sum is written to the unsharded parameters' `.grad` while FSDP has them gathered. FSDP then
reduce-scatters it, block by block, so no process holds a whole-model gradient.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from .. import compat
from ..clipping.batches import MicroBatch
from ..clipping.clipper import BatchClipper
from ..clipping.patching import guard
from ..core.clipper import Observer
from ..core.groups import owners
from . import heap, weights, world
from .split import Split, is_saved, local, optimizer_file


class Sharded(Split):
    """The layout in which each replica holds a slice of every parameter, and gathers a block's when it runs."""

    def __init__(self, device: torch.device, gathered_dtype: torch.dtype | None, seed: int) -> None:
        if gathered_dtype is not None and not hasattr(Tensor, "grad_dtype"):
            raise ValueError(
                f"fsdp with bf16 needs torch 2.10 or later, which can sum a bfloat16 weight's gradients in float32. "
                f"This is {torch.__version__}. Upgrade torch, set bf16=False, or use data parallel."
            )
        compat.verify(compat.FSDP)
        super().__init__(device)
        self.gathered_dtype, self._seed = gathered_dtype, seed
        self.name = f"FSDP2 over {self.replicas} processes"
        self._units: list[Any] = []
        self._homes: dict[str, tuple[nn.Module, str]] = {}

    def place(self, model: nn.Module) -> None:
        if any(p.dtype != torch.float32 if p.requires_grad else not p.is_floating_point() for p in model.parameters()):
            raise ValueError(
                "FSDP sums gradients in the trainable parameters' type, and private training sums in float32. Load "
                "the model with dtype=torch.float32, unquantised, and set bf16=True for speed. Under LoRA the frozen "
                "weights may be bfloat16."
            )
        # A block's inputs keep their type: RoPE's tables must not be rounded.
        policy = MixedPrecisionPolicy(self.gathered_dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        kinds = getattr(model, "_no_split_modules", None) or ()
        blocks = [module for module in model.modules() if type(module).__name__ in kinds and module is not model]
        mesh = init_device_mesh(self.device.type, (self.replicas,))
        # The root stays gathered from forward to backward: the fused head needs its weight in between.
        self._units = [*reversed(blocks), *_untied_embedding(model), model]
        is_empty = hasattr(model, weights.WEIGHTS_ATTRIBUTE)
        source = vars(model).pop(weights.WEIGHTS_ATTRIBUTE, None)
        if not is_empty and world.from_first(lambda: any(parameter.is_meta for parameter in model.parameters())):
            raise ValueError("The model has no weights: it is on the meta device. Load it with from_pretrained.")
        placed: set[nn.Module] = set()
        for number, unit in enumerate(self._units):  # only one is whole at a time
            fresh = {name: parameter for name, parameter in unit.named_parameters() if parameter.is_meta}
            weights.materialise([*fresh.values(), *unit.buffers()], self.device)
            if is_empty and not source:
                with torch.random.fork_rng([] if self.device.type == "cpu" else [self.device]):
                    torch.manual_seed(self._seed + number * self.replicas + self.replica)
                    weights.initialise(model, [module for module in unit.modules() if module not in placed], fresh)
            placed.update(unit.modules())
            self._start_alike(unit.buffers() if source else (*unit.parameters(), *unit.buffers()))
            fully_shard(unit, mesh=mesh, reshard_after_forward=unit is not model, mp_policy=policy)
            unit.set_gradient_divide_factor(1.0)
            unit.set_force_sum_reduction_for_comms(True)
            del fresh
            heap.trim(self.device)  # the unsharded weights
        if source:
            self.load_weights(model, source)

    def _start_alike(self, values: Iterable[Tensor]) -> None:
        """Shards are cut from the first process's weights: the others may differ, or may not have loaded any."""
        for value in values:
            if not isinstance(value, DTensor):
                value.data = value.detach().to(self.device, copy=True)
                dist.broadcast(value.data, 0)

    @contextlib.contextmanager
    def training(self, model: nn.Module) -> Iterator[None]:
        self.reshard()
        parameters = self.owned(model)
        self._homes = {name: (module, key) for module, names in owners(model).items() for key, name in names.items()}
        with contextlib.ExitStack() as guards:
            for unit in self._units:  # forward uses other Parameter objects than the sharded ones
                unit.unshard()
                for name, (module, attribute) in self._homes.items():
                    if not isinstance(gathered := getattr(module, attribute), DTensor):
                        guards.enter_context(guard(name, gathered))
                unit.reshard()
            with self.holding(parameters, {name: local(parameter).shape for name, parameter in parameters.items()}):
                yield

    def total_of(self, name: str) -> Tensor:
        parameter = getattr(*self._homes[name])
        if isinstance(parameter, DTensor):
            raise ValueError(
                f"Cannot train privately with FSDP: '{name}' has a use that takes no part in the loss, so it cannot "
                "be clipped before it is sharded again. Train without fsdp."
            )
        if parameter.grad is None:
            if parameter.nbytes >= heap.MAPPED_BYTES:  # its buffers would come on top of the freed activations
                heap.trim(self.device)
            parameter.grad_dtype = torch.float32  # whatever the weights were gathered in
            parameter.grad = torch.zeros_like(parameter, dtype=torch.float32)
        return parameter.grad

    def reshard(self) -> None:
        for unit in self._units:  # evaluation leaves the root gathered
            unit.reshard()

    def accumulate(
        self, clipper: BatchClipper, batches: Sequence[MicroBatch], filler: MicroBatch | None, observe: Observer | None
    ) -> None:
        # Every pass is a series of collectives, so a replica that drew less runs weightless ones.
        assert filler is not None
        try:
            self.publish()  # FSDP adds its shard of each sum to `.grad`
            for batch in (*batches, *[filler] * (max(world.gather(len(batches))) - len(batches))):
                clipper.accumulate(batch, observe)
                heap.trim(self.device)
        finally:
            for parameter in self.parameters.values():
                parameter.grad = None  # it has no noise yet

    def noised_here(self) -> list[Tensor]:
        return [self._flat]

    def sum_over_replicas(self) -> None:
        """FSDP's reduce-scatter has done it."""

    def publish(self) -> None:
        for name, parameter in self.parameters.items():
            assert isinstance(parameter, DTensor)
            mesh, placements = parameter.device_mesh, parameter.placements
            parameter.grad = DTensor.from_local(
                self._totals[name], mesh, placements, shape=parameter.shape, stride=parameter.stride()
            )

    def _load_optimizer(self, optimizer: torch.optim.Optimizer, folder: Path) -> None:
        state = torch.load(optimizer_file(folder, dist.get_rank(self.model_group)), "cpu", weights_only=True)
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        for index, key in state.pop("sharded"):
            value = torch.empty_like(parameters[index])
            local(value).copy_(state["state"][index][key])
            state["state"][index][key] = value
        optimizer.load_state_dict(state)

    def whole_state_dict(self, model: nn.Module) -> dict[str, Tensor]:
        self.reshard()
        whole: dict[int, Tensor] = {}  # by identity, so that tied weights stay tied
        values = {
            name: value for name, value in model.state_dict(keep_vars=True).items() if is_saved(model, name, value)
        }
        for value in values.values():
            if id(value) not in whole:
                full = _gathered(value)
                whole[id(value)] = full.cpu() if world.rank() == 0 else torch.empty(0)
        return {name: whole[id(value)] for name, value in values.items()}

    def saves_in_parts(self, model: nn.Module) -> bool:
        is_large = (
            sum(parameter.numel() * parameter.element_size() for parameter in model.parameters()) > weights.PART_BYTES
        )
        return is_large and isinstance(model, PreTrainedModel) and not hasattr(model, "peft_config")

    def write_parts(self, model: nn.Module, folder: Path) -> None:
        self.reshard()
        first_names: dict[Tensor, str] = {}  # a tied weight is stored once
        for name, value in model.state_dict(keep_vars=True).items():
            first_names.setdefault(value, name)
        weights.write_in_parts({name: value for value, name in first_names.items()}, _gathered, folder)


def _gathered(value: Tensor) -> Tensor:
    return detached.full_tensor() if isinstance(detached := value.detach(), DTensor) else detached


def _untied_embedding(model: nn.Module) -> list[nn.Module]:
    """The token embedding, if it can be a unit of its own. That halves the root, whose buffers set the peak."""
    try:
        embedding = model.get_input_embeddings()  # type: ignore[operator]
    except (AttributeError, NotImplementedError):
        return []
    if not isinstance(embedding, nn.Embedding) or not embedding.weight.requires_grad:
        return []
    uses = sum(parameter is embedding.weight for _, parameter in model.named_parameters(remove_duplicate=False))
    return [embedding] if uses == 1 else []
