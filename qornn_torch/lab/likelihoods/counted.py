"""What both likelihoods of counts start from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.gaussian.state import GaussianState
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Check
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.stationarity import Course
from qornn_torch.optics.circuit import Circuit


class Counted(NamedTuple):
    """``modes`` are those of the ``state`` that each column counts."""

    shots: np.ndarray
    weights: np.ndarray | None
    state: Callable[[Circuit], GaussianState]
    modes: list[list[int]]
    clicks: bool
    work: int
    dark: Sequence[Flaw]
    rows: Rows
    strays: Check

    def dark_counts(self, circuit: Circuit) -> Tensor | None:
        """``(members, columns)``."""
        if not self.dark:
            return None
        each = torch.stack([flaw.at(circuit) for flaw in self.dark], -1)
        return each.repeat(1, len(self.modes) // len(self.dark))

    def course(self, means: Tensor, pulls: Tensor) -> Course:
        """From each block's mean counts, and its pull on the unknowns, which a phase shows in."""
        what = "mean number of clicks" if self.clicks else "mean photon number"
        names = [what, *(f"mean of column {at}" for at in range(means.shape[1]))]
        names += ["pull on a fitted value"] * pulls.shape[1]
        features = torch.cat([means.sum(1, keepdim=True), means, pulls], 1)
        return Course(features, names, len(self.shots), "shot")
