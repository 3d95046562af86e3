"""What a homodyne detector does to light: its gain, its offset, its filter and its dark noise."""

import copy
import math
from collections.abc import Hashable, Sequence
from typing import Self

import torch
from torch import Tensor

from qornn_torch.errors import InputError
from qornn_torch.lab.likelihoods.likelihood import Check
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.strays import among_samples
from qornn_torch.lab.likelihoods.whitening import Powers, is_coloured, whitened, whitening_of


class ShotNoise:
    """A variance for each wire. One from a trace is itself uncertain, and so is its offset.

    A vacuum trace that is not white shows the detector's filter, which ``normalized`` undoes.
    """

    correlation = 0.0  # Of an old pickle, which has lost its trace.
    is_filtered = is_by_band = False
    checks: Sequence[Check] = ()
    dark: Tensor | None = None  # Its share of the vacuum's variance, on each wire.
    _whitening: Tensor | None = None
    _vacuum_trace: Tensor | None = None
    _dark_trace: Tensor | None = None

    def __init__(self, vacuum: Tensor, dark: Tensor | None, wires: int) -> None:
        self.count, self.is_displaced, self.offset = 0, False, vacuum.new_zeros(wires)
        self.variance = _variance(vacuum, wires)
        if not (self.variance > 0).all():
            raise InputError("The vacuum's variance must be above 0.")
        if vacuum.ndim == 3:
            self.count, self.offset = vacuum[..., 0].numel(), vacuum.mean((0, 1))
            if is_coloured(swings := (vacuum - self.offset) / self.variance.sqrt()):
                self.is_filtered, self._whitening = True, whitening_of(swings)
                self._vacuum_trace = swings = whitened(swings, self._whitening)
            scores = swings.flatten(0, 1).numpy()
            found = among_samples(scores, swings.shape[1], Rows(), "vacuum trace's sample")
            self.checks = [found._replace(weight=found.weight / 4)]
        if dark is None:
            return
        self.dark = self._raw_dark = _variance(dark, wires) / self.variance
        if not ((self.dark >= 0) & (self.dark < 1)).all():
            raise InputError(
                f"dark has {self.dark.max():.3g} times the variance of vacuum, which includes it. "
                "It must be from 0 to below 1 times that."
            )
        if dark.ndim == 3:
            self._dark_trace = self._undone(dark - dark.mean((0, 1)))
            self.dark = self._dark_trace.square().mean((0, 1))
        elif self._whitening is not None:
            self.dark = self.dark * self._whitening[:, -1].square().sum(-1)

    @property
    def order(self) -> int:
        return 0 if self._whitening is None else self._whitening.shape[-1] - 1

    def for_setup(self, is_displaced: bool, is_by_band: bool) -> Self:
        """``is_by_band``: the likelihood takes what is coloured from ``spectra``."""
        own = copy.copy(self)
        own.is_displaced, own.is_by_band = is_displaced, is_by_band
        return own

    def _undone(self, swings: Tensor) -> Tensor:
        swings = swings.div_(self.variance.sqrt())
        return swings if self._whitening is None else whitened(swings, self._whitening)

    def normalized(self, samples: Tensor) -> Tensor:
        return self._undone(samples - (self.offset if self.is_displaced else samples.mean((0, 1))))

    def spectra(self) -> tuple[Powers | None, Powers | None]:
        """Of the normalized vacuum, unless that is white; and of the dark noise."""
        vacuum = None if self._vacuum_trace is None else Powers.of(self._vacuum_trace)
        if self._dark_trace is not None or self.dark is None:
            return vacuum, None if self._dark_trace is None else Powers.of(self._dark_trace)
        taps = torch.ones(1, 1) if self._whitening is None else self._whitening[:, -1]
        return vacuum, Powers.behind(taps, self._raw_dark)

    def _spreads(self) -> dict[str, float]:
        """Of each wire's nuisances."""
        spreads = {}
        if self.count and not (self.is_by_band and self.is_filtered):
            spreads["gain"] = (2 * self.count) ** -0.5
        elif self.count and self.is_displaced:
            spreads["gain of the mean"] = ((0.5 + self.order) / self.count) ** 0.5
        if self.count and self.is_displaced:
            spreads["offset"] = self.count**-0.5
        if not self.is_by_band:
            spreads |= {f"tap {lag + 1}": self.count**-0.5 for lag in range(self.order)}
            if self._dark_trace is not None:
                spreads["dark"] = (2 / self._dark_trace[..., 0].numel()) ** 0.5
        return spreads

    @property
    def nuisances(self) -> list[tuple[Hashable, float]]:
        """Records with the same trace share its error."""
        return [
            ((name, wire, level), spread)
            for name, spread in self._spreads().items()
            for wire, level in enumerate(
                (self._raw_dark if name == "dark" else self.variance).tolist()
            )
        ]

    def named(self, nuisances: Tensor, name: str) -> Tensor:
        """``(rows, io)``. The samples are ``exp(gain)`` times the light's, plus the offset."""
        names, wires = list(self._spreads()), len(self.variance)
        if name not in names:
            return nuisances.new_zeros(len(nuisances), wires)
        return nuisances.unflatten(1, (-1, wires))[:, names.index(name)]

    def doubts(self, runs: int, steps: int) -> list[str]:
        """What biases the values, since it can't be undone."""
        if self.correlation:
            return [
                "The detector filters the signal, which biases the values. Make the record anew."
            ]
        if self.is_by_band:
            return []
        doubts = []
        if self._vacuum_trace is not None and is_coloured(self._vacuum_trace):
            doubts.append("The detector's filter can't be undone in full")
        elif steps < 30 * self.order:
            doubts.append("The runs are too short to undo the detector's filter")
        elif (dark := self.spectra()[1]) and dark.correlation() > 2 / math.sqrt(runs * steps):
            doubts.append("The dark noise has another spectrum than the shot noise")
        cure = "Weigh longer pulses, or record one long, steady trace for each angle."
        return [f"{doubt}, which biases the values. {cure}" for doubt in doubts]

    def notes(self) -> list[str]:
        note = "The vacuum trace is not white, and the detector's response is taken from it."
        note += " Without dark, electronic noise passes for a loss." * (self.dark is None)
        return [note] * self.is_filtered


def _variance(given: Tensor, wires: int) -> Tensor:
    return given.var((0, 1)) if given.ndim == 3 else given.expand(wires)
