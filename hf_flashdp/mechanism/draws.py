"""The training data loader. One item is one whole Poisson draw: a list, possibly empty, of micro-batches."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset, Sampler
from transformers import TrainingArguments

from ..clipping.batches import Batching, MicroBatch
from ..clipping.records import Record, as_record
from ..privacy.randomness import Secret, byte_stream, forked_generators
from ..privacy.sampling import poisson_draw
from ..spending.budget import Sampling
from .units import Rows, Units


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


Collator = Callable[[list[Any]], object]


class Records:
    """Reads a row and collates it alone, so that no collator can pad, pack or mix it according to another."""

    def __init__(self, dataset: Rows, collator: Collator, units: Units) -> None:
        self.dataset, self.collator, self.units = dataset, collator, units

    def __getitem__(self, index: int) -> Record:
        return as_record(self.collator([self.units.without_id(self.dataset[index], index)]))


class Draws(Dataset[list[MicroBatch]]):
    """Reads, collates and batches a share. This is what worker processes run."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.batching: Batching | None = None  # Trainer asks for the loader before the model can be checked

    def __len__(self) -> int:
        return self.records.units.count

    def __getitem__(self, share: Share) -> list[MicroBatch]:
        if self.batching is None:
            raise RuntimeError("Draws are made only inside train(), with DPCallback in place.")
        with forked_generators(share.key):
            return self.batching.cut([[self.records[row] for row in unit] for unit in share.units])

    def first_record(self) -> Record:
        with forked_generators(bytes(32)):  # a random collator must not move the generators that get saved
            return self.records[0]


def _only_item(items: list[list[MicroBatch]]) -> list[MicroBatch]:
    return items[0]


def draw_loader(draws: Draws, sampler: PoissonSampler, args: TrainingArguments) -> DataLoader[list[MicroBatch]]:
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
