"""The vacuum's and the dark noise's spectra in the bands of a trace, and what they add to it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qornn_torch.lab.likelihoods.likelihood import Shared
from qornn_torch.lab.likelihoods.whitening import Powers, between

_FEWEST_IN_A_BAND, _CELLS, _LEAST_LIGHT = 16, 2**12, 0.02


def narrowest_band(vacuum: Powers | None) -> float:
    """As a share of all frequencies. Bands must be wide enough to divide by."""
    return max(_FEWEST_IN_A_BAND / vacuum.size, 1 / len(vacuum.values)) if vacuum else 0


class References:
    """The data are ``(1 - dark) light + dark``, once they are ``divided`` by the vacuum's."""

    def __init__(
        self, vacuum: Powers | None, dark: Powers | None, edges: np.ndarray, counts: Tensor
    ) -> None:
        self._vacuum, self._dark, self._edges, self.own_counts = vacuum, dark, edges, counts
        self._widths = torch.from_numpy(np.diff(edges))[:, None]
        self._level = torch.ones_like(self._widths)
        if vacuum:  # The inverse of a mean of n powers is n / (n - 1) too large.
            self._level = vacuum.in_bands(edges) / (1 - 1 / (vacuum.size * self._widths))
        self.dark = 0 * self._level
        if dark:
            self.dark = (dark.in_bands(edges) / self._level).clamp(max=1 - _LEAST_LIGHT)

    def divided(self, bands: Tensor) -> Tensor:
        return bands / (self._level[:, :, None] * self._level[:, None]).sqrt()

    def changes(self, levels: Tensor) -> Iterator[tuple[tuple[Powers, int], Tensor]]:
        """For each trace and wire, what one deviation of its noise does to the model's levels."""
        light = (levels - self.dark) / (1 - self.dark)
        for powers, change in ((self._vacuum, light), (self._dark, self.dark * (1 - light))):
            for wire, alone in enumerate(torch.eye(levels.shape[1]) if powers else []):
                assert powers is not None
                yield (powers, wire), alone * change / (powers.size * self._widths).sqrt()

    def counts(self, levels: Tensor) -> Tensor:
        """How many powers would give each band's noise alone."""
        added = sum((change / levels).square() for _, change in self.changes(levels))
        return 1 / (1 / self.own_counts + torch.as_tensor(added).mean(-1))

    def shared(self, source: tuple[Powers, int], pulls: Tensor) -> Shared:
        """Other records have other bands, so the pulls are spread over cells that all share."""
        powers, wire = source
        density = (pulls.T / self._widths.sqrt()).numpy()
        cells = between(density, self._edges, np.linspace(0, 1, _CELLS + 1)) / _CELLS**0.5
        names = powers.values[:, wire].sum() + 1j * np.arange(_CELLS)
        return Shared(names, torch.from_numpy(cells.T))
