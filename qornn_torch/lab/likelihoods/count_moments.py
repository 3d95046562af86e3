"""Counts at many detectors, fitted by their means and their covariances."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qornn_torch.detectors.photons import photon_covariance
from qornn_torch.errors import InputError
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.measures import mean_photons
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.lab.likelihoods.counted import Counted
from qornn_torch.lab.likelihoods.likelihood import Check, Likelihood, Local, Panel
from qornn_torch.lab.likelihoods.stationarity import BLOCKS, Course
from qornn_torch.optics.circuit import Circuit

_NUMBERS_AT_ONCE, _MOST_SHOWN = 2**22, 3000


class Moments(Likelihood):
    """The cost takes the moments as independent, which they are not.

    So its errors and its tests come from how they scatter between consecutive blocks of shots.
    """

    shorter: Likelihood | None = None

    def __init__(self, counted: Counted) -> None:
        shots, weights, modes, clicks = (
            counted.shots,
            counted.weights,
            counted.modes,
            counted.clicks,
        )
        self._counted, self._modes, self._clicks = counted, modes, clicks
        self._total = len(shots) if weights is None else int(weights.sum())
        if self._total < BLOCKS:
            raise InputError(f"counts of this many patterns need at least {BLOCKS} shots.")
        self._count = count = len(modes)
        self._pairs = tuple(torch.triu_indices(count, count, int(clicks)))  # A click is its square.
        each = 64 * max(map(len, modes)) ** 2 if clicks else 2
        self.work = counted.work + len(self._pairs[0]) * each
        sizes, sums, products = map(torch.stack, zip(*self._blocks(shots, weights), strict=True))
        means, (i, j) = sums.sum(0) / self._total, self._pairs
        products -= means[i] * sums[:, j] + means[j] * (sums[:, i] - sizes[:, None] * means[i])
        blocks = torch.cat([sums, products * self._total / (self._total - 1)], -1)
        self._data = blocks.sum(0) / self._total
        swings = (blocks - sizes[:, None] * self._data) / self._total
        self._swings = swings / (1 - 1 / BLOCKS) ** 0.5
        self._noise = self._noise_of(self._data)

    def _blocks(
        self, shots: np.ndarray, weights: np.ndarray | None
    ) -> Iterator[tuple[Tensor, ...]]:
        """Each block's number of shots, sums, and sums of products."""
        rng, left = np.random.default_rng(0), None if weights is None else weights.copy()
        for block, rows in enumerate(np.array_split(shots, BLOCKS)):
            repeats = np.ones(len(rows))
            if left is not None:  # A histogram has no order, so its shots are dealt out at random.
                left -= (dealt := rng.binomial(left, 1 / (BLOCKS - block)))
                rows, repeats = shots[dealt > 0], dealt[dealt > 0].astype(float)
            sums = torch.zeros(self._count, dtype=torch.float64)
            products, step = torch.diag(sums), _NUMBERS_AT_ONCE // self._count
            for first in range(0, len(rows), step):
                part = torch.from_numpy(rows[first : first + step].astype(float))
                own = torch.from_numpy(repeats[first : first + step, None])
                weighted = part if left is None else part * own
                sums, products = sums + weighted.sum(0), products.addmm_(weighted.T, part)
            yield sums.new_tensor(repeats.sum()), sums, products[self._pairs]

    def abridged(self) -> Likelihood:
        return self.shorter or self

    def _noise_of(self, moments: Tensor) -> Tensor:
        """Roughly each moment's standard error. It decides only how well the data are used."""
        (i, j), (means, pairs) = self._pairs, moments.tensor_split([self._count])
        variances = (means * (1 - means) if self._clicks else pairs[i == j]).abs() + 1 / self._total
        of_pairs = variances[i] * variances[j] + pairs.abs() * (1 + 8 * pairs.abs())
        return (torch.cat([variances, of_pairs]) / self._total).sqrt()

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        state, (i, j) = self._counted.state(circuit), self._pairs
        width, dark = max(map(len, self._modes)), self._counted.dark_counts(circuit)
        # A detector with fewer modes than others is filled up with one that doesn't exist.
        groups = torch.tensor([[*own, *[state.modes] * (width - len(own))] for own in self._modes])
        if self._clicks:
            alone = _unlit(state, groups)
            pairs = _unlit(state, torch.cat([groups[i], groups[j]], -1)) - alone[:, i] * alone[:, j]
            if dark is not None:
                alone, pairs = alone * (-dark).exp(), pairs * (-dark[:, i] - dark[:, j]).exp()
            return torch.cat([1 - alone, pairs], -1)
        pad = torch.nn.functional.pad
        means, cov = pad(mean_photons(state), (0, 1)), pad(photon_covariance(state), (0, 1, 0, 1))
        places = groups[i][:, :, None] * (state.modes + 1) + groups[j][:, None]
        means, pairs = means[:, groups].sum(-1), cov.flatten(1)[:, places.flatten(1)].sum(-1)
        if dark is not None:
            means = means + dark
            pairs[:, i == j] += dark
        return torch.cat([means, pairs], -1)

    def cost(self, predicted: Tensor) -> Tensor:
        return ((self._data - predicted) / self._noise).square().sum(-1)

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        return changes / self._noise, (self._data - predicted) / self._noise

    def learn_noise(self, local: Local) -> bool:
        """Weights from the data favour moments that came out low; those from the model don't."""
        self._noise = self._noise_of(local.predicted).maximum(self._noise / 2)
        return True

    def scatter(self, local: Local) -> Tensor:
        pulls = (self._swings / self._noise) @ local.slopes.T
        return pulls.T @ pulls

    def checks(self, local: Local) -> list[Check]:
        """The sum of squares as a scaled chi2 with its true mean and variance (Satterthwaite)."""
        assert local.others is not None
        swings, passed_on = self._swings / self._noise, local.inverse @ local.slopes
        left = swings - swings @ local.slopes.T @ passed_on
        residuals, found, scaled = (self._data - local.predicted) / self._noise, [], []
        for part in (slice(self._count), slice(self._count, None)):
            products = left[:, part] @ left[:, part].T
            between = products[~torch.eye(BLOCKS, dtype=torch.bool)]
            # The noise of the other records moves the fitted values, and so these residuals.
            moved = local.others @ passed_on[:, part] @ passed_on[:, part].T
            mixed = left[:, part] @ passed_on[:, part].T
            mean = float(products.trace() + moved.trace())
            square = between.var() * BLOCKS**2 + (moved * moved.T).sum()
            square = square + 2 * (mixed @ local.others * mixed).sum()
            if mean > 1e-3 * swings[:, part].square().sum():  # Or else the fit has used them up.
                scale = float(square) / mean
                found.append(Check(float(residuals[part].square().sum()) / scale, mean / scale))
                scaled.append(between / scale)
        if len(found) == 2:  # A shot that raises a mean raises its covariances too.
            common = float(torch.stack(scaled).cov()[0, 1].clamp(min=0)) * BLOCKS**2
            found = [check._replace(overlap=common / check.dof) for check in found]
        return [*found, self._counted.strays, *(course.check() for course in self._course(local))]

    def _course(self, local: Local) -> list[Course]:
        if self._counted.weights is not None:  # A histogram has no order.
            return []
        means = self._data[: self._count] + BLOCKS * self._swings[:, : self._count]
        return [self._counted.course(means, self._swings / self._noise @ local.slopes.T)]

    def notes(self, local: Local) -> list[str]:
        return [
            "The patterns are too many for their likelihood, so their means and covariances were "
            f"fitted. The errors come from their scatter between {BLOCKS} blocks of shots."
        ]

    def panels(self, local: Local) -> list[Panel]:
        count, what = self._count, "click probability" if self._clicks else "mean photons"
        errors = self._swings.norm(dim=0).maximum(self._noise / 10)
        columns = self._data, local.predicted, (self._data - local.predicted) / errors
        between = count + (self._pairs[0] != self._pairs[1]).nonzero()[:, 0]
        sizes = local.predicted.abs() + self._data.abs()
        shown = between[sizes[between].argsort()[-_MOST_SHOWN:]]
        means, pairs = ([column[rows] for column in columns] for rows in (slice(count), shown))
        axes = "the model's covariance", "covariance of two columns"
        found = [Panel(torch.arange(count), means[0], means[1], means[2], "column", what)]
        found += [Panel(pairs[1], pairs[0], pairs[1], pairs[2], *axes)] * (count > 1)
        return found + [course.panel() for course in self._course(local)]


def _unlit(state: GaussianState, groups: Tensor) -> Tensor:
    """The probability of no photon in each row of modes. ``state.modes`` stands for none."""
    pad, modes = torch.nn.functional.pad, state.modes
    index = torch.cat([groups, groups + modes], -1).where((groups < modes).repeat(1, 2), 2 * modes)
    excess = pad(state.cov - identity_like(state.cov), (0, 1, 0, 1))
    excess = excess[:, index[:, :, None], index[:, None]]
    factor = torch.linalg.cholesky_ex(identity_like(excess) + excess / 2).L
    logs = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if state.mean.any():
        mean = pad(state.mean, (0, 1))[:, index, None]
        whitened = torch.linalg.solve_triangular(factor, mean, upper=False)
        logs = logs + whitened.square().sum((-2, -1)) / 4
    return (-logs).exp()
