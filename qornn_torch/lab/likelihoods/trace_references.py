"""The vacuum's and the dark noise's spectra in the bands of a trace, and what they add to it."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from qornn_torch.lab.likelihoods.likelihood import Shared
from qornn_torch.lab.likelihoods.whitening import Powers, between

_FEWEST_IN_A_BAND, _CELLS = 16, 2**12
_NEIGHBOURS, _CLEARLY = (1, 4, 16), 4.0


def narrowest_band(vacuum: Powers | None) -> float:
    """As a share of all frequencies. Bands must be wide enough to divide by."""
    return max(_FEWEST_IN_A_BAND / vacuum.size, 1 / len(vacuum.values)) if vacuum else 0


class References:
    """The data are ``(1 - dark) light + dark``, once they are ``divided`` by the vacuum's.

    A weight that had a band's own noise would bias the fit, most of all past the detector's
    bandwidth. So ``dark`` is smooth, and what a band's own share has beyond it is ``left_over``.
    """

    def __init__(
        self, vacuum: Powers | None, dark: Powers | None, edges: np.ndarray, counts: Tensor
    ) -> None:
        self._vacuum, self._dark, self._edges, self.own_counts = vacuum, dark, edges, counts
        self._widths = torch.from_numpy(np.diff(edges))[:, None]
        self._level = torch.ones_like(self._widths)
        if vacuum:  # The inverse of a mean of n powers is n / (n - 1) too large.
            self._level = vacuum.in_bands(edges) / (1 - 1 / (vacuum.size * self._widths))
        self.dark = share = dark.in_bands(edges) / self._level if dark else 0 * self._level
        variance = sum(1 / (each.size * self._widths) for each in (vacuum, dark) if each)
        if dark and vacuum:
            self.dark = 1 - _from_neighbours(1 - share, share.clamp(max=1) ** 2 * variance)
        self.left_over = share - self.dark

    def divided(self, bands: Tensor) -> Tensor:
        return bands / (self._level[:, :, None] * self._level[:, None]).sqrt()

    def changes(self, light: Tensor) -> Iterator[tuple[tuple[Powers, int], Tensor]]:
        """For each trace and wire, what one deviation of its noise does to the model's levels."""
        for powers, change in ((self._vacuum, light), (self._dark, self.dark * (1 - light))):
            for wire, alone in enumerate(torch.eye(light.shape[1]) if powers else []):
                assert powers is not None
                yield (powers, wire), alone * change / (powers.size * self._widths).sqrt()

    def counts(self, light: Tensor) -> Tensor:
        """How many powers would give each band's noise alone."""
        levels = light + self.dark * (1 - light)
        added = sum((change / levels).square() for _, change in self.changes(light))
        return 1 / (1 / self.own_counts + torch.as_tensor(added).mean(-1))

    def shared(self, source: tuple[Powers, int], pulls: Tensor) -> Shared:
        """Other records have other bands, so the pulls are spread over cells that all share."""
        powers, wire = source
        density = (pulls.T / self._widths.sqrt()).numpy()
        cells = between(density, self._edges, np.linspace(0, 1, _CELLS + 1)) / _CELLS**0.5
        names = powers.values[:, wire].sum() + 1j * np.arange(_CELLS)
        return Shared(names, torch.from_numpy(cells.T))


def _from_neighbours(shares: Tensor, variances: Tensor) -> Tensor:
    """Each as the mean of the fewest other bands that is clearly above 0; or else 0."""
    found, most = torch.zeros_like(shares), torch.full_like(shares, math.inf)
    for reach in _NEIGHBOURS:
        window = (torch.arange(-reach, reach + 1) != 0).double()[None, None]
        count, total, variance = (
            conv1d(each.T[:, None], window, padding=reach)[:, 0].T
            for each in (torch.ones_like(shares), shares, variances)
        )
        mean, least = total / count, _CLEARLY * variance.sqrt() / count
        found = found.where((found > 0) | ~(mean > least), mean.minimum(most))
        most = least
    noise = _CLEARLY * variances.sqrt()  # A spur, or a steep edge, keeps its own share.
    return found.clamp(shares - noise, shares + noise).clamp(0, 1)
