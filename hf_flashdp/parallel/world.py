"""The few things that all processes do together, each a no-op on one process."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def is_up() -> bool:
    return dist.is_available() and dist.is_initialized()


def size() -> int:
    return dist.get_world_size() if is_up() else 1


def rank() -> int:
    return dist.get_rank() if is_up() else 0


def barrier() -> None:
    if size() > 1:
        dist.barrier()


def leave() -> None:
    """Without this, a gloo process can abort as it exits."""
    if is_up():
        barrier()
        dist.destroy_process_group()


def add_up(values: Tensor, group: Any = None) -> Tensor:
    if size() > 1:
        dist.all_reduce(values, group=group)
    return values


def gather(value: T, group: Any = None) -> list[T]:
    if size() == 1:
        return [value]
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group=group)
    return values


def on_all(compute: Callable[[], T]) -> T:
    """Run `compute` on every process. If it fails on any, all raise, so that none is left waiting."""
    return _outcomes(compute, is_shared=False)


def from_first(compute: Callable[[], T]) -> T:
    """Run `compute` on the first process. All get its result, or its error."""
    return _outcomes(compute if rank() == 0 else lambda: None, is_shared=True)


@contextlib.contextmanager
def held_by_first(context: contextlib.AbstractContextManager[None]) -> Iterator[None]:
    """The first process enters `context`, such as a lock. All get its error."""
    with contextlib.ExitStack() as held:
        from_first(lambda: held.enter_context(context))
        yield


def _outcomes(compute: Callable[[], Any], is_shared: bool) -> Any:
    try:
        result = compute()
    except Exception as error:
        # A library's own error may not survive pickling.
        is_plain = type(error).__module__ == "builtins"
        gather((None, error if is_plain else (ValueError if isinstance(error, ValueError) else OSError)(str(error))))
        raise
    outcomes = gather((result if is_shared else None, None))
    for _, failure in outcomes:
        if failure is not None:
            raise failure
    return outcomes[0][0] if is_shared else result


def refuse_independent_copies(trainer_processes: int) -> None:
    """Several processes that each believe they are alone would each spend the whole budget."""
    sizes = (os.environ.get(name, "") for name in ("WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    launched = max([size(), *(int(value) for value in sizes if value.isdigit())])
    if not launched == size() == trainer_processes:
        raise ValueError(
            f"Cannot train privately: {launched} processes were launched (WORLD_SIZE), but this one is in a group of "
            f"{min(size(), trainer_processes)}, so each would train its own copy and spend the whole budget. "
            "Without GPUs, set use_cpu=True (--use_cpu true)."
        )
