"""What a task asks of its data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from qornn_torch import limits
from qornn_torch.datamodules.loaders import Once, Updates
from qornn_torch.gaussian.state import GaussianState

_MONITORED_SERIES = 40


class SeriesData(LightningDataModule, ABC):
    """Three separate streams of series. A batch is a state with batch shape ``(series, steps)``."""

    def __init__(self, modes: int, steps: int, batch_size: int, seed: int) -> None:
        super().__init__()
        limits.require_count("modes", modes, 1, limits.MAX_MODES)
        limits.require_count("batch_size", batch_size, 1)
        limits.require_count("seed", seed, 0)
        limits.require_count("steps", steps, 1)
        size = 400 * steps * batch_size * modes**2
        limits.require_count("steps", steps, 1, limits.MAX_STEPS, size)
        limits.require_memory(size, f"A batch of {batch_size:,} series of {steps:,} steps")
        self.modes, self.steps, self.batch_size, self.seed = modes, steps, batch_size, seed

    @abstractmethod
    def training_batch(self, number: int) -> GaussianState:
        """The batch of update ``number``."""

    @abstractmethod
    def validation_batch(self) -> GaussianState:
        """The series on which the best restart is chosen."""

    @abstractmethod
    def test_batches(self) -> Iterator[GaussianState]:
        """Series for the reported score. They may never run out."""

    def generator(self, *stream: int) -> torch.Generator:
        """Random numbers that are independent for every seed and ``stream``."""
        state = np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(1, np.uint64)
        return torch.Generator().manual_seed(int(state[0]))

    def train_dataloader(self) -> Updates:
        return Updates(self.trainer, self.training_batch)

    def val_dataloader(self) -> Once:
        """The start of a few validation series: enough for a training curve."""
        count = max(_MONITORED_SERIES // self.modes**2, 1)
        cov, mean = self.validation_batch().at(slice(self.steps))
        return Once(GaussianState(cov[:count], mean[:count]))

    def test_dataloader(self) -> Once:
        return Once(next(self.test_batches()))
