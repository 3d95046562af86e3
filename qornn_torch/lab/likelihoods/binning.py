"""A long curve as the means of few bins, which are narrow wherever the curve has a feature."""

import math

import numpy as np
import torch
from torch import Tensor


class Bins:
    """A third of about ``count`` bins are even. The others halve those whose halves differ most."""

    def __init__(self, x: Tensor, data: Tensor, weights: Tensor, count: int) -> None:
        order, finest = x.argsort(), math.ceil(math.log2(len(x)))
        sizes, sums = (
            np.pad(each[order].numpy(), (0, 2**finest - len(x)))
            for each in (weights, data * weights)
        )
        urgency, below = np.zeros(2**finest), np.zeros(2**finest)
        for level in range(finest):
            both = sizes[::2] + sizes[1::2]
            gap = np.abs(sums[::2] * sizes[1::2] - sums[1::2] * sizes[::2]) ** 2
            gain = gap / (sizes[::2] * sizes[1::2] * both + 1e-300)
            below = np.maximum(gain, np.maximum(below[::2], below[1::2]))
            is_even = len(x) / 2 ** (level + 1) < count / 3
            urgency[2**level :: 2 ** (level + 1)] = math.inf if is_even else below
            sizes, sums = both, sums[::2] + sums[1::2]
        is_edge = np.zeros(len(x), bool)
        is_edge[1 + np.argsort(-urgency[1 : len(x)], kind="stable")[: count - 1]] = True
        self._index = torch.from_numpy(is_edge.cumsum())[order.argsort()]
        self._weights = weights
        self.weights = weights.new_zeros(count).index_add_(0, self._index, weights)

    def mean(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(len(self.weights))
        return sums.index_add_(0, self._index, values * self._weights) / self.weights

    def spread_out(self, means: Tensor) -> Tensor:
        return means[self._index]
