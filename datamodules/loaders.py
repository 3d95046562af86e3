"""Loaders for batches that are computed, not stored."""

from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import Trainer

UPDATES_PER_EPOCH = 50


class Updates:
    """An epoch of ``batch(number)``, numbered on from ``trainer``'s step, so resuming is exact."""

    def __init__(self, trainer: Trainer | None, batch: Callable[[int], Any]) -> None:
        self._trainer, self._batch = trainer, batch

    def __len__(self) -> int:
        return UPDATES_PER_EPOCH

    def __iter__(self) -> Iterator[Any]:
        first, rank, ranks = 0, 0, 1
        if trainer := self._trainer:
            first = trainer.global_step * trainer.accumulate_grad_batches
            rank, ranks = trainer.global_rank, trainer.world_size
        for number in range(first, first + len(self)):
            yield self._batch(number * ranks + rank)


class Once:
    """A loader of these batches. Lightning would take a plain list for a list of loaders.

    ``source`` is the data that they stand for, if that has more.
    """

    def __init__(self, *batches: object, source: Any = None) -> None:
        self._batches, self.source = batches, source

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[object]:
        return iter(self._batches)
