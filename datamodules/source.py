"""What a task asks of its data, and the same from any loaders."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden

from qornn_torch.datamodules.loaders import Once, Updates
from qornn_torch.errors import InputError

_POLISHING_BATCHES = 8
_MOST_BATCHES = 10_000  # Of a loader, which may never end.


class Source(LightningDataModule, ABC):
    """Batches to train on, others to choose the best restart on, and others again to score it."""

    seed = 0
    is_held_out = True

    @abstractmethod
    def training_batch(self, number: int) -> Any:
        """The batch of update ``number``."""

    @abstractmethod
    def validation_batches(self) -> list[Any]:
        """Those on which the best restart is chosen."""

    @abstractmethod
    def test_batches(self) -> Iterator[Any]:
        """Those for the reported score. They may never run out."""

    def scoring_batches(self) -> list[Any]:
        """A fixed part of the test batches."""
        return list(itertools.islice(self.test_batches(), 1))

    def polishing_batches(self) -> list[Any]:
        """A fixed sample of the training data."""
        return [self.training_batch(number) for number in range(_POLISHING_BATCHES)]

    def can_polish(self) -> bool:
        return True

    def stream_seed(self, *stream: int) -> int:
        state = np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(1, np.uint64)
        return int(state[0])

    def generator(self, *stream: int) -> torch.Generator:
        """Random numbers that are independent for every seed and ``stream``."""
        return torch.Generator().manual_seed(self.stream_seed(*stream))

    def train_dataloader(self) -> Updates:
        return Updates(self.trainer, self.training_batch)

    def val_dataloader(self) -> Once:
        return Once(*self.validation_batches())

    def test_dataloader(self) -> Once:
        return Once(next(self.test_batches()), source=self)

    def predict_dataloader(self) -> Once:
        return self.test_dataloader()


class NoData(Source):
    """For a task with vacuum input. Its batches are 0."""

    def training_batch(self, number: int) -> int:
        return 0

    def validation_batches(self) -> list[int]:
        return [0]

    polishing_batches = validation_batches

    def test_batches(self) -> Iterator[int]:
        yield 0


class Loaders(Source):
    """A user's loaders. Each pass is seeded by its number, so that a run resumes exactly."""

    def __init__(
        self,
        training: Iterable[Any],
        validation: Iterable[Any] | None = None,
        test: Iterable[Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._training, self.seed = training, seed
        self._validation = training if validation is None else validation
        self._test = self._validation if test is None else test
        self.is_held_out = test is not None
        self._pass: tuple[int, list[Any]] | None = None

    def training_batch(self, number: int) -> Any:
        self._pass = self._pass or (0, self._batches(self._training, 0, 0))
        count, index = divmod(number, len(self._pass[1]))
        if count != self._pass[0]:
            self._pass = count, self._batches(self._training, 0, count)
        return self._pass[1][index]

    def validation_batches(self) -> list[Any]:
        return self._batches(self._validation, 1)

    def test_batches(self) -> Iterator[Any]:
        return iter(self.scoring_batches())

    def scoring_batches(self) -> list[Any]:
        return self._batches(self._test, 2)

    def polishing_batches(self) -> list[Any]:
        """All of them, since a few would pull the circuit towards those."""
        return self._batches(self._training, 0, 0)

    def can_polish(self) -> bool:
        return len(self.polishing_batches()) <= 4 * _POLISHING_BATCHES

    def _batches(self, loader: Iterable[Any], *stream: int) -> list[Any]:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.stream_seed(*stream))
            batches = list(itertools.islice(loader, _MOST_BATCHES + 1))
        if not 0 < len(batches) <= _MOST_BATCHES:
            raise InputError(
                f"A loader must give from 1 to {_MOST_BATCHES:,} batches, each time it is read."
            )
        return batches


def as_source(data: Any, seed: int = 0) -> Source:
    """From a datamodule, a loader, or a dict of loaders named train, val and test."""
    if data is None or isinstance(data, Source):
        return NoData() if data is None else data
    if isinstance(data, LightningDataModule):
        data.prepare_data()
        for stage in ("fit", "test"):
            data.setup(stage)
        hooks = (f"{name}_dataloader" for name in ("train", "val", "test"))
        loaders = [getattr(data, hook)() if is_overridden(hook, data) else None for hook in hooks]
    elif isinstance(data, dict) and data.keys() <= {"train", "val", "test"}:
        loaders = [data.get(name) for name in ("train", "val", "test")]
    else:
        loaders = [[data] if isinstance(data, tuple | torch.Tensor) else data, None, None]
    if not isinstance(loaders[0], Iterable) or isinstance(loaders[0], str | dict):
        raise InputError(
            "data must be a datamodule, a loader, one batch, or a dict of loaders named train, "
            f"val and test, but is {data!r:.60}."
        )
    return Loaders(loaders[0], loaders[1], loaders[2], seed)
