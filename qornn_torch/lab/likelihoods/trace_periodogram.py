"""A long, steady homodyne record, reduced to its lagged products in the form of a spectrum.

Its Fourier components are independent, and their variance is the noise spectrum (Whittle, 1953).
Neighbours that the record can't tell apart are averaged in a band.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from qornn_torch.dynamics import periodic
from qornn_torch.dynamics.loops import Looped
from qornn_torch.errors import LimitError
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.lab.likelihoods.flaw import Flaw, jitter_share
from qornn_torch.lab.likelihoods.likelihood import (
    Check,
    Likelihood,
    Local,
    Panel,
    Shared,
    frequency_axis,
)
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.shot_noise import ShotNoise
from qornn_torch.lab.likelihoods.trace_premises import Premises, premises_of
from qornn_torch.lab.likelihoods.trace_references import References, narrowest_band
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.variables import TIME_STEP

_FEWEST_STEPS, _STEPS_A_RUN = 4000, 1000  # Each run's ends leak, and many runs would show that.
_BANDS, _NARROWEST, _CLEARLY, _RINGING = 64, 4, 5.0, 16


def is_long_enough(runs: int, steps: int) -> bool:
    return steps >= max(_FEWEST_STEPS, _STEPS_A_RUN * runs)


class Periodogram(Likelihood):
    """A prediction is the matrix of each band; and with a displacement, the mean and its noise."""

    _jitter: Flaw | None = None
    _premises = Premises()
    _references: References | None = None
    _weighing: Tensor | None = None  # The first fit's whitening, if the cost is plain squares.

    def __init__(
        self,
        samples: Tensor,
        angle: Tensor,
        noise: ShotNoise,
        circuit: Circuit,
        jitter: Flaw | None,
        rows: Rows,
    ) -> None:
        self._runs, self._steps, self._wires = runs, steps, wires = samples.shape
        self._noise, self.nuisances, self._jitter = noise, noise.nuisances, jitter
        self._rows = torch.cat([torch.diag(angle[0].cos()), torch.diag(angle[0].sin())], -1)
        waves = torch.fft.rfft(samples, dim=1)[:, 1 : (steps + 1) // 2]
        powers = (waves.real.square() + waves.imag.square()).mean(0)
        vacuum, dark = noise.spectra()
        narrowest = max(_NARROWEST * wires, narrowest_band(vacuum) * len(powers))
        columns = [(powers, float(runs))]
        if vacuum and dark:  # The light's share may change where the record's own power doesn't.
            resampled = dark.in_bands(np.linspace(0, 1, len(powers) + 1))
            columns.append((resampled, min(dark.size, vacuum.size) / len(powers)))
        count = max(_BANDS, 8 * circuit.memory_modes)
        edges = np.unique(
            np.concatenate([_edges(p.numpy(), n, count, narrowest) for p, n in columns])
        )
        bands = [waves[:, a:b] for a, b in itertools.pairwise(edges)]
        flat = (band.flatten(0, 1) for band in bands)
        self._data = torch.stack([band.T @ band.conj() / len(band) / steps for band in flat])
        widths = torch.from_numpy(np.diff(edges)).double()
        self._counts = runs * widths
        self._middles = (torch.from_numpy(edges[:-1]) + (widths + 1) / 2) / steps
        # Two points give the mean over a band to fourth order.
        apart = ((widths**2 - 1) / 12).sqrt() / steps
        self._frequencies = torch.cat([self._middles - apart, self._middles + apart, apart[:1] * 0])
        self._step = circuit.setup.variables.constant(TIME_STEP)
        self._mean = samples.mean((0, 1))
        self.work = 8 * len(self._frequencies) * (2 * wires + 2 * len(circuit.loop_lengths)) ** 2
        self._premises = self._tested(samples, bands, rows)
        if vacuum or dark:
            self._references = References(vacuum, dark, edges / edges[-1], self._counts)
            self._data = self._measured = self._references.divided(self._data)
            self._counts = self._references.counts(torch.ones(len(bands), wires))

    def _tested(self, samples: Tensor, bands: list[Tensor], rows: Rows) -> Premises:
        """On the samples, made white by their own spectrum, so whatever the model."""
        whitening = self._whitening(self._data).nan_to_num(0, 0, 0)
        waves = torch.cat([band @ own.T for band, own in zip(bands, whitening, strict=True)], 1)
        waves = waves.to(torch.complex64)  # Once white, they need few digits.
        weights = torch.linalg.eigvalsh(self._data).clamp(min=1e-30).log().square().sum(-1)
        weights = weights.repeat_interleave(torch.tensor([band.shape[1] for band in bands]))
        scores, narrow = (
            torch.fft.irfft(torch.nn.functional.pad(each, (0, 0, 1, 0)), self._steps, 1)
            for each in (waves, waves * weights.sqrt().float()[:, None])
        )
        for end in (slice(_RINGING), slice(-_RINGING, None)):  # The transform joins the two.
            scores[:, end] = (samples[:, end] - self._mean) / samples.std((0, 1))
        share = float(weights.mean() ** 2 / weights.square().mean())
        return premises_of(scores, rows, bool(self._jitter), (narrow, share))

    def _light(self, circuit: Circuit, looped: Looped) -> Tensor:
        """The matrix of each band, and then that at the frequency 0."""
        whole, rows = periodic.spectrum(looped, self._frequencies), self._rows + 0j
        density = ((whole @ rows.T).mT @ rows.T).mT  # Two large products, not many small.
        if self._jitter:
            other = torch.cat([-rows[:, self._wires :], rows[:, : self._wires]], -1)
            share = jitter_share(self._jitter, circuit)[:, None, None, None]
            density = density + share * (((whole @ other.T).mT @ other.T).mT - density)
        return torch.cat([sum(density[:, :-1].chunk(2, 1)) / 2, density[:, -1:]], 1)  # type: ignore[list-item]

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        dynamics, noise = circuit._long_run("steady state"), self._noise
        steady, settles = dynamics.steady_output([0], False)
        bands = self._light(circuit, dynamics.looped)
        # The last band is the mean's, which has the dark noise of the first.
        dark = torch.zeros(1, self._wires) if self._references is None else self._references.dark
        dark = torch.cat([dark, dark[:1]]).expand(bands.shape[1], -1) if len(dark) > 1 else dark
        gain = ((2 * noise.named(nuisances, "gain")).exp()[:, None] - dark).clamp(min=0).sqrt()
        bands = bands * gain[..., None] * gain[..., None, :] + torch.diag_embed(dark)
        parts = [torch.view_as_real(bands[:, :-1]).flatten(1)]
        if noise.is_displaced:
            mean = (self._rows @ steady.mean[..., None])[..., 0] * gain[:, -1]
            mean = mean * noise.named(nuisances, "gain of the mean").exp()
            parts += [mean + noise.named(nuisances, "offset"), bands[:, -1].real.flatten(1)]
        return torch.cat(parts, -1).where(settles[:, None], torch.nan)

    def _split(self, predicted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = 2 * self._data.numel()
        bands, mean, at_0 = predicted.tensor_split([size, size + self._wires], -1)
        bands = torch.view_as_complex(bands.unflatten(-1, (*self._data.shape, 2)).contiguous())
        return bands, mean, at_0

    def _whitening(self, matrices: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(matrices)
        factor = factor.where(failed[..., None, None] == 0, torch.nan)
        return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)

    def _of_the_mean(self, at_0: Tensor) -> Tensor:
        whitening = self._whitening(at_0.unflatten(-1, (self._wires, -1)))
        return whitening * (self._runs * self._steps) ** 0.5

    def cost(self, predicted: Tensor) -> Tensor:
        bands, mean, at_0 = self._split(predicted)
        if self._weighing is None:
            whitening = self._whitening(bands)
            trace = ((whitening @ self._data) * whitening.conj()).real.sum((-2, -1))
            of_model = 2 * whitening.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
            logs = of_model + torch.linalg.slogdet(self._data)[1]
            total = 2 * (trace - logs - self._wires) @ self._counts
        else:
            misses = self._weighing @ (self._data - bands) @ self._weighing.mH
            total = misses.abs().square().sum((-2, -1)) @ self._counts
        if self._noise.is_displaced:
            miss = self._of_the_mean(at_0) @ (self._mean - mean)[..., None]
            total = total + miss.square().sum((1, 2))
        return total / self._premises.widening

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        (bands, mean, at_0), (slopes, shifts, _) = self._split(predicted), self._split(changes)
        whitening = self._whitening(bands)[:, None] if self._weighing is None else self._weighing
        whitening = whitening * self._counts[:, None, None] ** 0.25
        both = whitening @ torch.cat([slopes, (self._data - bands)[:, None]], 1) @ whitening.mH
        both = torch.view_as_real(both).flatten(2)
        if self._noise.is_displaced:
            shifts = torch.cat([shifts, (self._mean - mean)[:, None]], 1)
            both = torch.cat([both, shifts @ self._of_the_mean(at_0).mT], -1)
        both = both / self._premises.widening**0.5
        return both[:, :-1], both[:, -1]

    def _levels(self, local: Local) -> Tensor:
        looped = local.circuit._long_run("steady state").looped
        return self._light(local.circuit, looped)[0, :-1].diagonal(dim1=1, dim2=2).real

    def choose_form(self, local: Local) -> bool:
        """The dark noise that is left over depends on the fitted light, so it takes two fits."""
        is_left = self._references is not None and bool(self._references.left_over.any())
        return is_left and self.learn_noise(local)

    def learn_noise(self, local: Local) -> bool:
        if (references := self._references) is None:
            return False
        self._counts = references.counts(light := self._levels(local))
        if references.left_over.any():  # Then the data are differences, and no longer powers.
            self._data = self._measured - torch.diag_embed(references.left_over * (1 - light))
            self._weighing = self._whitening(self._split(local.predicted)[0])
        return True

    def _by_band(self, whitened: Tensor) -> Tensor:
        return whitened[..., : 2 * self._data.numel()].unflatten(-1, (len(self._data), -1))

    def scatter(self, local: Local) -> Tensor:
        if self._references is None:
            return super().scatter(local)
        theirs = (1 - self._counts / self._references.own_counts) / self._premises.widening
        slopes = (self._by_band(local.slopes) * theirs.sqrt()[:, None]).flatten(1)
        return super().scatter(local) - slopes @ slopes.T

    def shared(self, local: Local) -> list[Shared]:
        found = []
        for powers, change in (
            self._references.changes(self._levels(local)) if self._references else []
        ):
            change = torch.view_as_real(torch.diag_embed(change) + 0j).flatten()
            change = torch.nn.functional.pad(change, (0, len(local.predicted) - len(change)))
            moved = self.whitened(local.predicted[None], change[None, None])[0][0]
            pulls = (self._by_band(local.slopes) * self._by_band(moved)).sum(-1)
            found.append(self._references.shared(powers, pulls))  # type: ignore[union-attr]
        return found

    def checks(self, local: Local) -> list[Check]:
        skew = (2 * self._wires**2 - 1) / (6 * self._wires * self._counts)
        numbers = self._wires**2 * (1 + skew * (self._weighing is None))
        dof = float(numbers.sum()) + self._wires * self._noise.is_displaced - local.fitted
        # Jitter moves all bands as one, so it widens only one degree of freedom of each wire.
        widening = self._premises.widening
        mean, square = (dof + self._wires * (widening**power - 1) for power in (1, 2))
        chi2 = float(self.cost(local.predicted[None])) * widening * dof / mean
        theirs = 1 - self._counts / self._references.own_counts if self._references else 0 * numbers
        overlap = local.sharers * float(theirs.square().mean())
        return [
            Check(chi2, dof, dof * square / mean**2, overlap=overlap),
            *self._premises.checks,
            *self._noise.checks,
        ]

    def notes(self, local: Local) -> list[str]:
        try:
            memory = 1 / max(1 - float(local.circuit.spectral_radius()), 1e-12)
        except LimitError:
            memory = 0
        note = (
            f"The device remembers for about {memory:,.0f} steps, and a run has only "
            f"{self._steps:,}. That biases the values: record for longer."
        )
        return self._premises.notes() + [note] * (memory * self._runs > self._steps / 10)

    def panels(self, local: Local) -> list[Panel]:
        bands = self._split(local.predicted)[0]
        both = (each.diagonal(dim1=1, dim2=2).real.T for each in (self._data, bands))
        x, label = frequency_axis(self._middles / (self._step or 1), bool(self._step))
        return [
            Panel(
                x,
                10 * data.log10(),
                10 * model.log10(),
                (data / model - 1) * self._counts.sqrt(),
                label,
                f"noise{f' of wire {wire}' * (self._wires > 1)} (dB)",
            )
            for wire, (data, model) in enumerate(zip(*both, strict=True))
        ] + list(self._premises.panels)


def _edges(powers: np.ndarray, runs: float, bands: int, narrowest: float) -> np.ndarray:
    """Even bands, halved wherever two halves clearly differ, and all the way up from there."""
    count = len(powers)
    finest = max(int(math.log2(count / narrowest)), 0)
    coarsest = min(math.ceil(math.log2(bands)), max(finest - 2, 0))
    edges = np.linspace(0, count, 2**finest + 1).round().astype(int)
    sums, sizes = np.add.reduceat(powers, edges[:-1]), np.diff(edges)
    is_edge, is_split = np.zeros(len(edges), bool), np.zeros(len(sizes), bool)
    for level in range(1, finest - coarsest + 1):
        pooled, both = sums[::2] + sums[1::2], sizes[::2] + sizes[1::2]
        logs = np.log(sums / sizes[:, None] + 1e-300) * sizes[:, None]
        gain = np.log(pooled / both[:, None] + 1e-300) * both[:, None] - logs[::2] - logs[1::2]
        differs = 2 * runs * gain.max(1) > _CLEARLY**2 + 2 * math.log(len(both) / 64 + 1)
        is_split = differs | is_split[::2] | is_split[1::2]
        is_edge[2 ** (level - 1) :: 2**level] = is_split
        sums, sizes = pooled, both
    is_edge[:: 2 ** (finest - coarsest)] = True
    return edges[is_edge]
