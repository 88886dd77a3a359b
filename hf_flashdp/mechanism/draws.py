"""The training data loader. One item is one whole Poisson draw: a list, possibly empty, of micro-batches."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader, Dataset, Sampler

from ..clipping.batches import Batching, MicroBatch, Record, as_record
from ..privacy.randomness import Secret, byte_stream, forked_generators
from ..privacy.sampling import at_most, poisson_draw
from ..spending.budget import Sampling


class Units:
    """Which rows of the dataset are protected together. Without a column, each row is a unit."""

    def __init__(self, dataset: Any, column: str | None, limit: int | None) -> None:
        self.count, self._limit = len(dataset), limit or 1
        self._rows: NDArray[np.int64] | None = None
        if column is not None and self.count:
            numbers: dict[Any, int] = {}
            unit_of = np.fromiter((numbers.setdefault(v, len(numbers)) for v in _values(dataset, column)), np.int64)
            self.count, self._rows = len(numbers), np.argsort(unit_of, kind="stable")
            self._starts = np.concatenate([[0], np.cumsum(np.bincount(unit_of))])

    def rows(self, unit: int, random_bytes: Callable[[int], bytes]) -> list[int]:
        if self._rows is None:
            return [unit]
        return at_most(self._rows[self._starts[unit] : self._starts[unit + 1]], self._limit, random_bytes).tolist()


def _values(dataset: Any, column: str) -> Iterator[Any]:
    names = getattr(dataset, "column_names", None)
    if column not in (names or dataset[0]):
        raise ValueError(
            f"privacy_unit_column='{column}' is not in the dataset, which has {list(names or dataset[0])}."
        )
    for index, value in enumerate(dataset[column] if names else (dataset[i][column] for i in range(len(dataset)))):
        value = value.tolist() if hasattr(value, "tolist") else value  # tensors hash by identity
        if value is None or value != value or value == "" or isinstance(value, list | dict):
            raise ValueError(f"Row {index} has no single value for '{column}'. Every record needs a privacy unit.")
        yield value


class Share(NamedTuple):
    """One replica's part of a draw."""

    units: list[list[int]]
    key: bytes  # for random transforms and collators


class PoissonSampler(Sampler[list[Share]]):
    """Every replica makes the same draw, from a shared secret, and takes its turn of the units."""

    def __init__(self, units: Units, sampling: Sampling, secret: Secret, replica: int, replicas: int) -> None:
        self.units, self.sampling, self.secret, self.replica, self.replicas = units, sampling, secret, replica, replicas
        self.position = 0  # only ever rises, so that no draw is used twice

    def __len__(self) -> int:
        return self.sampling.steps_per_epoch

    def __iter__(self) -> Iterator[list[Share]]:
        for _ in range(len(self)):
            self.position += 1
            stream = byte_stream(self.secret.key("draw", self.position))
            drawn = poisson_draw(self.sampling.population, self.sampling.rate, stream)
            rows = [self.units.rows(unit, stream) for unit in drawn.tolist()]
            yield [Share(rows[self.replica :: self.replicas], self.secret.key("collate", self.position, self.replica))]


class Draws(Dataset[list[MicroBatch]]):
    """Reads, collates and batches a share. This is what worker processes run."""

    def __init__(self, dataset: Any, collator: Any, population: int, unit_column: str | None, batching: Batching):
        self.dataset, self.collator, self.population, self.unit_column = dataset, collator, population, unit_column
        self.batching = batching

    def __len__(self) -> int:
        return self.population

    def __getitem__(self, share: Share) -> list[MicroBatch]:
        with forked_generators(share.key):
            return self.batching.cut([[self._record(row) for row in unit] for unit in share.units])

    def first_record(self) -> Record:
        with forked_generators(bytes(32)):  # a random collator must not move the generators that get saved
            return self._record(0)

    def _record(self, index: int) -> Record:
        row = self.dataset[index]
        if isinstance(row, Mapping):
            row = {key: value for key, value in row.items() if key != self.unit_column}
        return as_record(self.collator([row]))


def _only_item(items: list[Any]) -> Any:
    return items[0]


def draw_loader(draws: Draws, sampler: PoissonSampler, args: Any) -> DataLoader[list[MicroBatch]]:
    """Never given to `accelerator.prepare`, which would shard it again and repeat records to even it out."""
    return DataLoader(
        draws,
        batch_sampler=sampler,  # of one item each, because Trainer resumes an epoch by wrapping the batch sampler
        collate_fn=_only_item,
        num_workers=args.dataloader_num_workers,
        pin_memory=args.dataloader_pin_memory and args.device.type == "cuda",
        persistent_workers=args.dataloader_persistent_workers,
        prefetch_factor=args.dataloader_prefetch_factor,
        multiprocessing_context=getattr(args, "dataloader_multiprocessing_context", None),
        generator=torch.Generator(),
    )
