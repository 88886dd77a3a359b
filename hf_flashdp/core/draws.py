"""Each step's Poisson draw, and reading its records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset

from .plan import Plan
from .randomness import Secret, byte_stream, forked_generators
from .sampling import poisson_draw
from .units import Indexed, Units

Record = dict[str, Any]  # what the collator made of one row
Unit = Sequence[Record]  # what is protected together: one record, or some of one person's
Cut = Callable[[Sequence[Unit]], list[Any]]  # from units to a clipper's micro-batches


@dataclass(frozen=True)
class Records:
    """A dataset's records. Each row is collated alone, so no collator can pad, pack or mix it according to another."""

    dataset: Indexed
    collator: Callable[[list[Any]], object]
    units: Units

    def __getitem__(self, index: int) -> Record:
        collated = self.collator([self.units.without_id(self.dataset[index], index)])
        if not isinstance(collated, Mapping):
            kind = type(collated).__name__
            raise ValueError(f"The data collator returned a {kind}. It must return a dict of tensors.")
        return {key: value for key, value in collated.items() if value is not None}

    def first(self) -> Record:
        """The first row's record. Set-up takes from it the names, shapes and types of the fields, and no value."""
        with forked_generators(bytes(32)):  # a random collator must not move the generators that get saved
            return self[0]


class Window(NamedTuple):
    """One replica's share of a part of a draw. A draw is read a window at a time, so that it is never held whole."""

    units: list[list[int]]  # each unit's row indices
    key: bytes  # for random transforms and collators
    is_last: bool  # of its step's windows


@dataclass(frozen=True)
class _WindowReader(Dataset[tuple[list[Any], bool]]):
    """Reads a window and cuts it into micro-batches. This is what worker processes run."""

    records: Records
    cut: Cut

    def __getitem__(self, window: Window) -> tuple[list[Any], bool]:
        with forked_generators(window.key):
            return self.cut([[self.records[row] for row in unit] for unit in window.units]), window.is_last


class Draws:
    """Each step's Poisson draw, as micro-batches.

    Every replica makes the same draw, from a shared secret, and takes every `replicas`-th unit of it.

    Guarantee: each unit joins a step's draw independently with probability q. A draw is a function of the secret and
    the step's number, so a step that is tried again gets the same one.

    `window` is about how many units a replica reads at once, and `loading` holds `DataLoader`'s options for workers.
    """

    def __init__(
        self,
        plan: Plan,
        records: Records,
        secret: Secret,
        replica: int = 0,
        replicas: int = 1,
        window: int = 128,
        loading: Mapping[str, Any] | None = None,
    ) -> None:
        assert records.units.count == plan.sampling.population
        self._plan = plan
        self._records = records
        self._secret = secret
        self._loading = loading or {}
        self._replica = replica
        self._replicas = replicas
        self._window = window
        self._loader: Iterator[tuple[list[Any], bool]] = iter(())
        self._next: tuple[int, Cut] | None = None  # the step and the cut that the loader is about to give

    def batches(self, step: int, cut: Cut) -> Iterator[list[Any]]:
        """This replica's micro-batches for that step, a window at a time. All replicas have as many windows."""
        # As in any PyTorch loop, workers take a fresh copy of the dataset for each epoch, unless they are persistent.
        steps_per_epoch = self._plan.sampling.steps_per_epoch
        stop = self._plan.steps.stop
        if not self._loading.get("persistent_workers"):
            stop = min(stop, (step // steps_per_epoch + 1) * steps_per_epoch)
        if self._next != (step, cut):
            windows = (window for number in range(step, stop) for window in self._windows(number))
            options = {"batch_size": None, "collate_fn": tuple, "generator": torch.Generator(), **self._loading}
            self._loader = iter(DataLoader(_WindowReader(self._records, cut), sampler=windows, **options))
        self._next = None  # if this step is abandoned midway, the next call starts a new loader
        is_last = False
        while not is_last:
            batches, is_last = next(self._loader)
            yield batches
        self._next = (step + 1, cut) if step + 1 < stop else None

    def _windows(self, step: int) -> Iterator[Window]:
        """Make the step's draw, and split this replica's share of it. Even an empty draw has one window."""
        sampling = self._plan.sampling
        stream = byte_stream(self._secret.key("draw", step + 1))
        drawn = poisson_draw(sampling.population, sampling.rate, stream)
        rows = [self._records.units.rows(unit, stream) for unit in drawn.tolist()]
        # Windows of even size, and one more only well past the limit: most draws of about that size stay whole.
        count = max(1, round(len(rows) / (self._window * self._replicas)))
        share = rows[self._replica :: self._replicas]
        for index in range(count):
            key = self._secret.key("collate", step + 1, self._replica, index)
            yield Window(share[index::count], key, index == count - 1)
