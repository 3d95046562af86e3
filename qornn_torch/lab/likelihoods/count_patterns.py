"""The exact likelihood of counts at a few detectors: a multinomial over their patterns."""

import math

import numpy as np
import torch
from torch import Tensor

from qornn_torch.detectors.clicks import click_distribution
from qornn_torch.detectors.photons import photon_distribution
from qornn_torch.lab.likelihoods.counted import Counted
from qornn_torch.lab.likelihoods.likelihood import Check, Likelihood, Local, Panel
from qornn_torch.lab.likelihoods.stationarity import Course, blocks_for
from qornn_torch.lab.likelihoods.strays import stray_check
from qornn_torch.optics.circuit import Circuit

_MOST_WORK, _MOST_CLICK_DETECTORS, _LARGEST_CUTOFF = 600_000, 6, 200
_IN_THE_TAIL = 1e-3  # This share of the shots may be lumped together, to afford the others.
_FEWEST_EXPECTED, _MOST_SHOWN = 5, 45
_MOST_STRAYS = 3  # More shots that the model rules out are its own fault.


def _work(cutoff: int, modes: list[list[int]]) -> int:
    return cutoff ** len(modes) * (2 * sum(map(len, modes))) ** 2


def affordable_cutoff(counted: Counted, most: int) -> int | None:
    """None if the patterns are too many. ``most`` is the highest count that is no stray."""
    modes = counted.modes
    if counted.clicks:
        return 2 if len(modes) <= _MOST_CLICK_DETECTORS else None
    every = range(2, _LARGEST_CUTOFF)
    cutoffs = [c for c in every if len(modes) == 1 or _work(c, modes) <= _MOST_WORK]
    if not cutoffs:
        return None
    if most < cutoffs[-1] - 1:
        return most + 2
    is_past = (counted.shots >= cutoffs[-1]).any(1)
    return cutoffs[-1] if np.average(is_past, weights=counted.weights) < _IN_THE_TAIL else None


class Patterns(Likelihood):
    """The last cell holds all that is past the cutoff."""

    def __init__(self, counted: Counted, cutoff: int) -> None:
        self._counted, self._cutoff = counted, cutoff
        self._shape = [cutoff] * len(counted.modes)
        self.work = counted.work + _work(cutoff, counted.modes)
        # A histogram has no order.
        count = blocks_for(len(counted.shots)) if counted.weights is None else 0
        blocks = [
            np.bincount(self._cells(shots), counted.weights, math.prod(self._shape) + 1)
            for shots in np.array_split(counted.shots, count or 1)
        ]
        self._seen = torch.from_numpy(sum(blocks[1:], blocks[0]).astype(float))
        self._total, is_seen = float(self._seen.sum()), self._seen.numpy() > 0
        self._blocks = torch.from_numpy(np.stack([each[is_seen] / each.sum() for each in blocks]))

    def _cells(self, shots: np.ndarray) -> np.ndarray:
        codes, is_past = np.zeros(len(shots), np.int64), np.False_
        for column in shots.T:
            codes, is_past = codes * self._cutoff + column, is_past | (column >= self._cutoff)
        return np.where(is_past, math.prod(self._shape), codes)

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        counted = self._counted
        state, dark = counted.state(circuit), counted.dark_counts(circuit)
        if counted.clicks:
            shares = click_distribution(state, counted.modes, dark=dark).flatten(1)
        else:
            shares = photon_distribution(state, self._cutoff, counted.modes, dark=dark).flatten(1)
        return torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp(min=0)], -1)

    def _expected(self, predicted: Tensor) -> Tensor:
        return self._total * (predicted + 1e-18)  # What can't happen costs much, but not all.

    def cost(self, predicted: Tensor) -> Tensor:
        seen, expected = self._seen, self._expected(predicted)
        return 2 * (torch.xlogy(seen, seen / expected) - seen + expected).sum(-1)

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        expected = self._expected(predicted)
        # The floor keeps rounding in impossible cells from passing for information.
        noise = (expected + 1e-3).sqrt()
        return self._total * changes / noise[:, None], (self._seen / expected - 1) * noise

    def checks(self, local: Local) -> list[Check]:
        expected = self._expected(local.predicted)
        is_common = expected >= _FEWEST_EXPECTED
        chi2 = float(((self._seen - expected) ** 2 / expected)[is_common].sum())
        seen, rare = self._seen[~is_common].sum(), expected[~is_common].sum() + 1e-9
        deviance = float(2 * (torch.xlogy(seen, seen / rare) - seen + rare))
        # Where few patterns are common, the rare ones hold the information and the total.
        share = float(expected[is_common].sum()) / self._total
        dof = int(is_common.sum()) - share * (1 + local.fitted)
        of_rare = Check(deviance, 1, is_extra=True, fault="its rare patterns differ")
        found = [Check(chi2, dof), *[of_rare] * bool(seen), self._strays(expected)]
        return found + [course.check() for course in self._course(local)]

    def _strays(self, expected: Tensor) -> Check:
        """Those that the other shots rule out, or else a few that the model does."""
        rarest = int(expected.where(self._seen > 0, math.inf).argmin())
        p_value, counted = float(expected[expected <= expected[rarest]].sum()), self._counted
        is_alone = self._seen[expected < 0.01].sum() <= _MOST_STRAYS
        if not is_alone or p_value > 0.01 or counted.strays.p_value < max(p_value, 1e-3):
            return counted.strays
        is_there = True if counted.weights is None else counted.weights > 0
        places = np.flatnonzero((self._cells(counted.shots) == rarest) & is_there).tolist()
        pattern = " ".join(map(str, counted.shots[places[0]]))
        what = f"The model all but rules out the counts {pattern} of {counted.rows.named(places)}."
        return stray_check(p_value, f"{what} {counted.rows.cure(places)}")

    def _course(self, local: Local) -> list[Course]:
        if len(self._blocks) == 1:
            return []
        cells, expected = self._seen.nonzero()[:, 0], self._expected(local.predicted)
        counts = torch.stack(torch.unravel_index(cells, [2, *self._shape])[1:], -1).double()
        pulls = (local.slopes / (expected + 1e-3).sqrt())[:, cells].T
        return [self._counted.course(self._blocks @ counts, self._blocks @ pulls)]

    def panels(self, local: Local) -> list[Panel]:
        expected = self._expected(local.predicted)
        size = expected.maximum(self._seen)
        cells = size.argsort(descending=True)[: min(_MOST_SHOWN, int((size > 0.3).sum()))].sort()[0]
        shape = self._shape
        names = [
            " ".join(map(str, np.unravel_index(cell, shape))) if cell < len(size) - 1 else "more"
            for cell in cells.tolist()
        ]
        seen, expected = self._seen[cells], expected[cells]
        deviance = 2 * (torch.xlogy(seen, seen / expected) - seen + expected)
        residuals = deviance.clamp(min=0).sqrt() * (seen - expected).sign()
        x, shown = torch.arange(len(cells)), seen.where(seen > 0, torch.nan)
        model = expected.clamp(min=1e-3)
        main = Panel(x, shown, model, residuals, "pattern", "shots", True, names)
        return [main, *(course.panel() for course in self._course(local))]
