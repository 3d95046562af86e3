"""A record's rows as their user knows them: by number, by line, and with those left out."""

from typing import Any, NamedTuple

import numpy as np

from qornn_torch.errors import InputError
from qornn_torch.gaussian.state import as_indices

_MOST_NAMED = 5


class Rows(NamedTuple):
    """They count from 0, in the window and with the ``skipped`` ones. ``lines`` are the file's."""

    skipped: tuple[int, ...] = ()
    lines: np.ndarray | None = None

    @staticmethod
    def without(skip: Any, count: int) -> "Rows":
        skipped = sorted({*([] if skip is None else as_indices("skip", skip))})
        if skipped and not (0 <= skipped[0] <= skipped[-1] < count and len(skipped) < count - 1):
            raise InputError(f"skip must name some of the rows from 0 to {count - 1:,}.")
        return Rows(tuple(skipped))

    def kept(self, array: Any) -> Any:
        if not self.skipped or array is None or not array.ndim:
            return array
        return array[np.delete(np.arange(len(array)), self.skipped)]

    def __str__(self) -> str:
        return f", without {self._listed(self.skipped)}" if self.skipped else ""

    def _numbers(self, places: list[int]) -> list[int]:
        before = np.subtract(self.skipped, np.arange(len(self.skipped)))
        return [int(place + (before <= place).sum()) for place in sorted(places)]

    def _listed(self, numbers: Any, noun: str = "row") -> str:
        more = f" and {len(numbers) - _MOST_NAMED:,} more" * (len(numbers) > _MOST_NAMED)
        return (
            f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"
        )

    def named(self, places: list[int], noun: str = "row") -> str:
        """``places`` count the rows that were kept."""
        numbers = self._numbers(places)
        if self.lines is None:
            return f"{self._listed(numbers, noun)} (counting from 0)"
        lines = self._listed(self.lines[numbers], "line")
        return f"{self._listed(numbers, noun)} ({lines} of the file)"

    def cure(self, places: list[int]) -> str:
        numbers = sorted([*self.skipped, *self._numbers(places)])
        return f"Nothing was dropped. To fit the rest, give the record skip={numbers}."
