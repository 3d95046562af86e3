"""The spectrum of a reference trace, and the causal filter that makes it white."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

_MOST_LAGS, _SAMPLES_A_LAG, _AT_ONCE = 32, 200, 2**16
_CELLS, _FEWEST_IN_A_BAND, _RARELY = 2**12, 16, 1e-4


class Powers(NamedTuple):
    """``(bins, wires)``, evenly from 0 to half a cycle a step. Each is the mean of ``runs``."""

    values: np.ndarray
    runs: float

    @staticmethod
    def of(trace: Tensor) -> "Powers":
        runs, steps, _ = trace.shape
        if steps < 4:  # Single pulses have no spectrum.
            return Powers(trace.square().mean((0, 1))[None].numpy(), runs * steps / 2)
        waves = torch.fft.rfft(trace, dim=1)[:, 1 : (steps + 1) // 2]
        return Powers((waves.real.square() + waves.imag.square()).mean(0).numpy() / steps, runs)

    @staticmethod
    def behind(taps: Tensor, variance: Tensor) -> "Powers":
        """Of white noise behind each wire's filter."""
        gains = torch.fft.rfft(taps.double(), 4 * _CELLS)[:, 1::2].abs().square()
        return Powers((gains.T * variance).numpy(), math.inf)

    @property
    def size(self) -> float:
        """How many powers it has in all."""
        return self.runs * len(self.values)

    def in_bands(self, edges: np.ndarray) -> Tensor:
        """The means between ``edges``, which go from 0 to 1."""
        return torch.from_numpy(
            between(self.values, np.linspace(0, 1, len(self.values) + 1), edges)
        )

    def correlation(self) -> float:
        """The covariance of neighbouring samples, beyond what chance would give."""
        turns = np.cos(np.pi * (np.arange(len(self.values)) + 0.5) / len(self.values))
        chance = 3 * self.values.mean(0) / (2 * self.size) ** 0.5
        return float((np.abs(turns @ self.values) / len(turns) - chance).max())


def between(values: np.ndarray, edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """``(bands, columns)`` of a step function's means, in other bands."""
    sums = np.pad(np.cumsum(values * np.diff(edges)[:, None], 0), [(1, 0), (0, 0)])
    moved = np.column_stack([np.interp(others, edges, column) for column in sums.T])
    return np.diff(moved, axis=0) / np.diff(others)[:, None]


def is_coloured(trace: Tensor) -> bool:
    """Octaves show a filter that takes off the lowest frequencies, as AC coupling does."""
    powers = Powers.of(trace)
    lowest = max(_FEWEST_IN_A_BAND / powers.size, 1 / len(powers.values))
    edges = np.union1d(np.linspace(0, 1, 17), 0.5 ** np.arange(40))
    edges = edges[(edges == 0) | (edges >= lowest)]
    if len(edges) < 3:
        return False
    ratios = powers.in_bands(edges).numpy() / powers.values.mean(0)
    deviances = 2 * powers.size * np.diff(edges) @ (ratios - 1 - np.log(ratios + 1e-300))
    lagged = (trace[:, 1:] * trace[:, :-1]).mean((0, 1)) / trace.square().mean((0, 1))
    is_sloped = lagged.abs().max() * trace[:, 1:, 0].numel() ** 0.5 > 4
    return bool(is_sloped or chdtrc(len(edges) - 2, deviances.max()) < _RARELY)


def whitening_of(trace: Tensor) -> Tensor:
    """``(wires, order + 1, order + 1)``: row k leaves what the k samples before don't predict.

    The order is that of Akaike's criterion.
    """
    runs, steps, wires = trace.shape
    size = 1 + min(_MOST_LAGS, steps // 2, max(runs * steps // _SAMPLES_A_LAG, 1))
    windows, products = trace.unfold(1, size, 1), trace.new_zeros(wires, size, size)
    for some in windows.split(max(_AT_ONCE // steps, 1)):
        for part in some.split(_AT_ONCE, 1):
            part = part.flatten(0, 1).transpose(0, 1).contiguous()
            products += part.mT @ part
    count, one = runs * windows.shape[1], torch.eye(size, dtype=trace.dtype)
    factor = torch.linalg.cholesky(products / count + 1e-12 * one)
    scores = 2 * count * factor.diagonal(dim1=1, dim2=2).log() + 2 * torch.arange(size)
    size = int(scores.argmin(1).max()) + 1
    return torch.linalg.solve_triangular(factor[:, :size, :size], one[:size, :size], upper=False)


def whitened(trace: Tensor, whitening: Tensor) -> Tensor:
    order, steps = whitening.shape[-1] - 1, trace.shape[1]
    first, found = min(order, steps), torch.zeros_like(trace)
    found[:, :first] = torch.einsum("wij,rjw->riw", whitening[:, :first, :first], trace[:, :first])
    for place, taps in enumerate(whitening[:, -1].T if steps > order else []):
        found[:, order:].addcmul_(trace[:, place : steps - order + place], taps)
    return found
