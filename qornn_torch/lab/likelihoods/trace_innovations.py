"""The exact likelihood of any homodyne record: each sample against what earlier ones predict."""

import copy
from typing import Self

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.dynamics.likelihood import predictions
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.spectral import cholesky_or_nan
from qornn_torch.lab.likelihoods.flaw import Flaw, jitter_share
from qornn_torch.lab.likelihoods.imperfect import with_dark_noise, with_jitter
from qornn_torch.lab.likelihoods.likelihood import Check, Likelihood, Local, Panel
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.shot_noise import ShotNoise
from qornn_torch.lab.likelihoods.trace_premises import Premises, premises_of
from qornn_torch.nn.records import measured_by
from qornn_torch.optics.circuit import Circuit

MOST_WORK = 20_000_000

_SEARCH_WORK, _SAMPLES_AT_ONCE = 40_000, 2**20
_GROUPS, _IN_A_GROUP, _LAGS = 24, 30, 12


class Innovations(Likelihood):
    """A prediction is the mean of each sample, and then the covariance of each step."""

    _jitter: Flaw | None = None
    _premises = Premises()
    _whole: Tensor | None = None

    def __init__(
        self,
        samples: Tensor,
        angle: Tensor,
        noise: ShotNoise,
        circuit: Circuit,
        jitter: Flaw | None,
        rows: Rows,
        controls: Tensor | None,
        steady: bool,
    ) -> None:
        self._angle, self._controls, self._steady = angle, controls, steady
        self._noise, self.nuisances, self._runs = noise, noise.nuisances, len(samples)
        self._period, self._held = circuit.period, circuit.memory_modes
        self._jitter, self._rows, self._whole = jitter, rows, samples
        self._take(samples)
        name = "For a trace that is short, not steady or not constant, the work (see the manual)"
        limits.require_count(name, self.work, 0, MOST_WORK)

    def _take(self, samples: Tensor) -> None:
        runs, steps, wires = samples.shape
        if runs > 2 * steps * wires:  # The cost is quadratic, so few runs can stand for many.
            mean = samples.mean(0)
            root = torch.linalg.qr((samples - mean).flatten(1), "r").R
            root = root * (steps * wires / runs) ** 0.5
            samples = mean + torch.cat([root, -root]).unflatten(1, (steps, wires))
        size = 2 * (wires + self._held * (2 if self._jitter else 1))
        self._samples, self.work = samples, steps * size * (size + len(samples))

    def abridged(self) -> Self:
        affordable = self._samples.shape[1] * _SEARCH_WORK // self.work
        steps = max(affordable, 20 * self._held, self._period)
        if len(self._angle) > 1:  # It must see the whole swing of a slow scan.
            seen = (2 * self._angle).cos().cummax(0)[0] - (2 * self._angle).cos().cummin(0)[0]
            steps = max(steps, int((seen < 0.5 * seen[-1]).any(1).sum()))
        if 2 * steps > self._samples.shape[1] or self._controls is not None:
            return self
        short = copy.copy(self)
        short._take(self._samples[:, :steps])
        short._angle = self._angle[:steps]
        return short

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        noise, samples = self._noise, self._samples
        gain, offset = (noise.named(nuisances, name)[:, None, None] for name in ("gain", "offset"))
        gain = gain.exp()
        measured, _, settles = measured_by(
            circuit, samples.shape, None, self._angle, self._controls, 0, self._steady, False
        )
        if self._jitter:
            measured = with_jitter(measured, jitter_share(self._jitter, circuit))
        if noise.dark is not None:
            share = noise.dark * noise.named(nuisances, "dark").exp() / gain[:, 0, 0] ** 2
            measured = with_dark_noise(measured, share)
        for lag in range(1, noise.order + 1):  # What the vacuum trace leaves open of the filter.
            earlier = torch.nn.functional.pad(samples, (0, 0, lag, 0))[:, :-lag]
            offset = offset + noise.named(nuisances, f"tap {lag}")[:, None, None] * earlier
        mean, cov = predictions(measured, (samples - offset) / gain)
        cov = cov * gain[..., None] * gain[..., None, :]
        both = torch.cat([(gain * mean + offset).flatten(1), cov.flatten(1)], -1)
        return both if settles is None else both.where(settles[:, None], torch.nan)

    def learn_noise(self, local: Local) -> bool:
        """Also tests the premises, on the runs as they were recorded."""
        assert self._whole is not None
        scores, at_once = [], max(_SAMPLES_AT_ONCE // self._whole[0].numel(), 1)
        for runs in self._whole.split(at_once):
            part = copy.copy(self)
            part._samples = runs
            scores.append(part._surprises(part.predict(local.circuit, local.nuisances))[0][0])
        self._premises = premises_of(torch.cat(scores), self._rows, bool(self._jitter))
        return self._premises.widening > 1

    def _split(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        mean, cov = predicted.tensor_split([self._samples.numel()], -1)
        _, steps, wires = self._samples.shape
        return mean.unflatten(-1, self._samples.shape), cov.unflatten(-1, (1, steps, wires, wires))

    def _surprises(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """In standard deviations, and the matrices that make them so."""
        mean, cov = self._split(predicted)
        if cov.shape[-1] == 1:
            whitening = cov.rsqrt()
        else:
            factor = cholesky_or_nan(cov)
            whitening = torch.linalg.solve_triangular(factor, identity_like(cov), upper=False)
        return (whitening * (self._samples - mean)[..., None, :]).sum(-1), whitening

    def cost(self, predicted: Tensor) -> Tensor:
        surprises, whitening = self._surprises(predicted)
        logs = whitening.diagonal(dim1=-2, dim2=-1).log().flatten(1).sum(-1)
        each = (surprises.square().mean(1) - 1).sum((1, 2)) - 2 * logs
        return self._runs * each / self._premises.widening

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        (surprises, whitening), (shifts, slopes) = self._surprises(predicted), self._split(changes)
        each, own = (self._runs / len(self._samples)) ** 0.5, whitening[:, None]
        spread = (surprises[..., None] * surprises[..., None, :]).mean(1)
        of_means = (own * shifts[..., None, :]).sum(-1), surprises[:, None]
        of_covs = own @ slopes @ own.mT, (spread - identity_like(spread))[:, None]
        slopes, residuals = (
            torch.cat([each * a.flatten(2), (self._runs / 2) ** 0.5 * b.flatten(2)], -1)
            for a, b in zip(of_means, of_covs, strict=True)
        )
        widening = self._premises.widening**0.5
        return slopes / widening, residuals[:, 0] / widening

    def _groups(self, local: Local) -> tuple[Tensor, ...]:
        """Of steps: by their place in the schedules, or else as they follow each other."""
        steps = self._samples.shape[1]
        count = max(min(_GROUPS, steps, self._runs * steps // _IN_A_GROUP), 1)
        if len(self._angle) > 1 or self._controls is not None:
            order = self._split(local.predicted)[1][0].diagonal(dim1=1, dim2=2).sum(-1).argsort()
        else:
            order = (torch.arange(steps) % self._period).argsort(stable=True)
        return order.tensor_split(count)

    def _lagged(self, surprises: Tensor) -> Tensor:
        """The correlations at each lag from 1 on, in standard errors."""
        runs, steps, _ = surprises.shape
        lags = range(1, min(_LAGS + self._held, steps - 1, self._runs * steps // 8) + 1)
        products = [
            surprises[:, lag:].flatten(0, 1).T
            @ surprises[:, :-lag].flatten(0, 1)
            / (steps - lag) ** 0.5
            for lag in lags
        ]
        return torch.stack(products or [surprises[:0, 0]]) * self._runs**0.5 / runs

    def _variances(self, surprises: Tensor, groups: tuple[Tensor, ...]) -> Tensor:
        """Each group's in standard errors, by the cube root that makes a chi2 normal."""
        levels = torch.stack([surprises[:, group].square().mean((0, 1)) for group in groups])
        spread = 2 / (9 * self._runs * levels.new_tensor([[len(group)] for group in groups]))
        return (levels ** (1 / 3) - 1 + spread) / (spread * self._premises.wander).sqrt()

    def checks(self, local: Local) -> list[Check]:
        surprises, groups = self._surprises(local.predicted)[0], self._groups(local)
        flat, count = surprises.flatten(0, 1), self._runs * surprises.shape[1]
        wires = flat.shape[1]
        across = (flat.T @ flat / len(flat))[tuple(torch.triu_indices(wires, wires, 1))]
        means = [surprises[:, own].mean((0, 1)) * (self._runs * len(own)) ** 0.5 for own in groups]
        variances = self._variances(surprises, groups)
        parts = self._lagged(surprises), variances, across * count**0.5, *means
        every = torch.cat([part.flatten() for part in parts])
        removed = wires * (not self._noise.is_displaced)
        dof = len(every) - removed - local.fitted
        return [
            Check(float(every.square().sum()), dof),
            *self._premises.checks,
            *self._noise.checks,
        ]

    def notes(self, local: Local) -> list[str]:
        return self._premises.notes()

    def panels(self, local: Local) -> list[Panel]:
        (mean, cov), groups = self._split(local.predicted), self._groups(local)
        surprises = self._surprises(local.predicted)[0]
        misses = (self._samples - mean).square().mean((0, 2))
        wanted = cov[0].diagonal(dim1=1, dim2=2).mean(-1)
        data = torch.stack([misses[group].mean() for group in groups])
        model = torch.stack([wanted[group].mean() for group in groups])
        residuals = self._variances(surprises, groups)
        residuals = residuals.sum(-1) / residuals.shape[-1] ** 0.5
        labels = "group of steps", "variance around the prediction"
        found = [Panel(torch.arange(len(groups)), data, model, residuals, *labels)]
        if (lagged := self._lagged(surprises)).numel():
            lagged = lagged.diagonal(dim1=1, dim2=2).sum(-1) / surprises.shape[-1] ** 0.5
            shown = lagged / (self._runs * surprises[0].numel()) ** 0.5
            labels = "lag (steps)", "correlation that is left"
            found.append(Panel(1 + torch.arange(len(lagged)), shown, 0 * shown, lagged, *labels))
        return [*found, *self._premises.panels]
