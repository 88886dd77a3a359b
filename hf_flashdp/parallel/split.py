"""What the layouts that split the model have in common: its norm, its weights and its optimizer state."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from safetensors import safe_open
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME, cached_file

from flashdp_kernels.gradients import squared_norms

from . import world
from .replicated import Replicated


def local(value: Tensor) -> Tensor:
    return value.to_local() if isinstance(value, DTensor) else value


class Split(Replicated):
    """A layout in which no process holds the whole model."""

    splits_model = True
    model_group: Any = None  # the processes that hold one whole model between them

    def whole_state_dict(self, model: nn.Module) -> dict[str, Tensor]:
        """Called on every process. The first gets the whole model's weights, on its CPU."""
        raise NotImplementedError

    def settle(self) -> None:
        """Called on every process: bring the parameters to their resting state."""

    @torch.no_grad()
    def clip_grad_norm_(self, _: Iterable[Tensor], max_norm: float, norm_type: int = 2) -> Tensor:
        """`max_grad_norm`, on the noised gradient of the whole model."""
        gradients = [local(parameter.grad) for parameter in self.parameters.values() if parameter.grad is not None]
        square = torch.zeros(1, device=self.device)
        for gradient in gradients:
            if gradient.numel():
                square += squared_norms(gradient[None])
        norm = world.add_up(square, self.model_group)[0].sqrt()
        factor = (max_norm / (norm + 1e-6)).clamp(max=1)
        for gradient in gradients:
            gradient.mul_(factor)
        return norm

    @torch.no_grad()
    def load_weights(self, model: nn.Module, source: str) -> None:
        """Read this process's part of the model, and no more, from a safetensors folder or hub repository."""
        self.settle()
        file_of = _weight_files(source)
        aliases: dict[Tensor, list[str]] = {}
        for name, parameter in model.named_parameters(remove_duplicate=False):
            aliases.setdefault(parameter, []).extend([name, name.removeprefix(f"{model.base_model_prefix}.")])
        for value, names in aliases.items():
            if value.is_meta:
                continue
            key, path = file_of(names)
            with safe_open(path, "pt") as file:
                stored = file.get_tensor(key)
                if stored.shape != value.shape:
                    raise ValueError(f"'{key}' in {source} has the shape {tuple(stored.shape)}, unlike the model's.")
                if isinstance(value, DTensor):
                    rows = -(-len(stored) // dist.get_world_size())
                    stored = stored[dist.get_rank() * rows :][:rows]
                local(value).copy_(stored)

    def save_optimizer(self, optimizer: torch.optim.Optimizer, folder: Path) -> None:
        state = optimizer.state_dict()
        sharded = [(i, key) for i, held in state["state"].items() for key in held if isinstance(held[key], DTensor)]
        state["state"] = {i: {key: local(held[key]) for key in held} for i, held in state["state"].items()}
        torch.save({**state, "sharded": sharded}, optimizer_file(folder, dist.get_rank(self.model_group)))

    def load_optimizer(self, optimizer: torch.optim.Optimizer, folder: Path) -> None:
        """Called on every process: read its share of what `save_optimizer` wrote."""
        raise NotImplementedError


def optimizer_file(folder: Path, part: int) -> Path:
    return folder / f"optimizer-part-{part}.pt"


def _weight_files(source: str) -> Callable[[list[str]], tuple[str, str]]:
    """A function from a parameter's possible names to the name it is stored under and its file."""
    if index := cached_file(source, SAFE_WEIGHTS_INDEX_NAME, _raise_exceptions_for_missing_entries=False):
        files = json.loads(Path(index).read_text())["weight_map"]
    else:
        with safe_open(cached_file(source, SAFE_WEIGHTS_NAME), "pt") as file:
            files = dict.fromkeys(file.keys(), SAFE_WEIGHTS_NAME)

    def file_of(names: list[str]) -> tuple[str, str]:
        for name in names:
            if name in files:
                return name, cached_file(source, files[name])
        raise ValueError(f"{source} has no weight called '{names[0]}'. Check that it is a checkpoint of this model.")

    return file_of
