"""Whether a record stays the same from its start to its end."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import fdtrc
from torch import Tensor

from qornn_torch.lab.likelihoods.likelihood import Check, Panel, among

BLOCKS, STRETCHES = 256, 16

_SMALLEST_BLOCK = 4


def blocks_for(count: float, most: int = BLOCKS) -> int:
    """How many blocks suit so many independent numbers; 0 if they are too few for a test."""
    blocks = min(int(count / _SMALLEST_BLOCK) // STRETCHES * STRETCHES, most)
    return blocks if blocks >= 2 * STRETCHES else 0


class Course(NamedTuple):
    """Features' means in consecutive blocks, ``(blocks, features)``. The first is the main one.

    Their scatter between blocks is their noise, so the test needs no model. If they may
    ``wander``, as jitter makes them, only a trend over the whole record counts.
    """

    means: Tensor
    names: list[str]
    rows: int
    row_name: str
    wanders: bool = False

    def _stretches(self) -> tuple[Tensor, Tensor]:
        """Their means, and the variance of one."""
        grouped = self.means.unflatten(0, (STRETCHES, -1))
        return grouped.mean(1), grouped.var(1).mean(0) / grouped.shape[1]

    def _p_values(self) -> np.ndarray:
        count, swings = len(self.means), self.means - self.means.mean(0)
        time = torch.linspace(-1, 1, count, dtype=torch.float64)
        trends = torch.linalg.qr(time[:, None] ** torch.arange(3)).Q[:, 1:]
        trend = (trends.T @ swings).square().sum(0)
        ratio = trend / 2 / ((swings.square().sum(0) - trend).clamp(min=0) / (count - 3))
        tests = [fdtrc(2, count - 3, ratio.numpy())]
        if not self.wanders:
            means, noise = self._stretches()
            tests.append(fdtrc(STRETCHES - 1, count - STRETCHES, (means.var(0) / noise).numpy()))
        # Events that most blocks lack are too rare for these distributions.
        usual = self.means.median(0).values
        is_rare = ((self.means - usual).abs() <= 1e-9 * usual.abs()).double().mean(0) > 0.5
        weights = np.ones(len(usual))
        weights[0] += len(weights) / 4
        return among(np.where(is_rare, 1, tests), weights).min(0)

    def check(self) -> Check:
        p_values = self._p_values()
        advice = (
            f"It is not stationary: the {self.names[p_values.argmin()]} changes along it, as the "
            "figure shows. A phase or a power may drift, or its rows may be sorted. Fit a window "
            "in which it is steady."
        )
        return Check.extra(p_values.min(), "it is not stationary", advice)

    def panel(self) -> Panel:
        p_values, (means, noise) = self._p_values(), self._stretches()
        shown = int(p_values.argmin()) if p_values.min() < 0.01 else 0
        data, level = means[:, shown], means[:, shown].mean().expand(STRETCHES)
        middles = (torch.arange(STRETCHES) + 0.5) * self.rows / STRETCHES
        return Panel(
            middles,
            data,
            level,
            (data - level) / noise[shown].sqrt(),
            self.row_name,
            self.names[shown],
            title="along the record",
            legend=("data", "if stationary"),
        )
