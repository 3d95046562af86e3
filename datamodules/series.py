"""Data that are series of states."""

from abc import abstractmethod

import torch

from qornn_torch import limits
from qornn_torch.datamodules.loaders import Once
from qornn_torch.datamodules.source import Source
from qornn_torch.gaussian.state import GaussianState

_MONITORED_SERIES = 40
_POLISHING_STATES = 6000


class SeriesData(Source):
    """Three separate streams of series. A batch is a state with batch shape ``(series, steps)``."""

    def __init__(self, modes: int, steps: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.modes = limits.require_count("modes", modes, 1, limits.MAX_MODES)
        self.batch_size = limits.require_count("batch_size", batch_size, 1)
        self.seed = limits.require_count("seed", seed, 0)
        self.steps = limits.require_count("steps", steps, 1)
        self.require_room()

    def require_room(self) -> None:
        size = 400 * self.steps * self.batch_size * self.modes**2
        limits.require_count("steps", self.steps, 1, limits.MAX_STEPS, size)
        limits.require_memory(
            size, f"A batch of {self.batch_size:,} series of {self.steps:,} steps"
        )

    @abstractmethod
    def validation_batch(self) -> GaussianState:
        """The series on which the best restart is chosen."""

    def validation_batches(self) -> list[GaussianState]:
        return [self.validation_batch()]

    def polishing_batches(self) -> list[GaussianState]:
        count = max(_POLISHING_STATES // (self.steps * self.batch_size * self.modes**2), 1)
        parts = zip(*map(self.training_batch, range(count)), strict=True)
        return [GaussianState(*map(torch.cat, parts))]

    def val_dataloader(self) -> Once:
        """The start of a few validation series: enough for a training curve."""
        count = max(_MONITORED_SERIES // self.modes**2, 1)
        cov, mean = self.validation_batch().at(slice(self.steps))
        return Once(GaussianState(cov[:count], mean[:count]))
