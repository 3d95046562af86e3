"""A noise spectrum over its vacuum trace, with the dark noise that is in both."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qornn_torch.dynamics import periodic
from qornn_torch.lab.likelihoods.binning import Bins
from qornn_torch.lab.likelihoods.flaw import Flaw, jitter_share
from qornn_torch.lab.likelihoods.least_squares import Curve, Shown, time_step
from qornn_torch.lab.likelihoods.likelihood import Local, Shared
from qornn_torch.optics.circuit import Circuit

_SMOOTHED_OVER, _MOST_SMOOTHED, _SPUR = 15, 101, 4.0


class Reference(NamedTuple):
    """A level or a trace, and the relative variance of its noise.

    ``slow`` is what the noise of a smoothed trace amounts to at each point, in a sum over many.
    """

    powers: Tensor
    variance: float
    slow: float = 0.0

    @staticmethod
    def of(powers: Tensor) -> "Reference":
        lag = max(len(powers) // 100, 1)
        if not (powers > 0).all() or len(powers) <= 10 + 2 * lag:
            return Reference(powers, 0.0)
        logs = powers.log().numpy()
        near, usual, far = (_between_points(logs, apart) for apart in (1, lag, 4 * lag))
        # What grows faster than any noise is the detector's response.
        is_smoothed = len(logs) >= 100 and 2.5 * near < far < 100 * usual
        return Reference(powers, usual, _slow_noise(logs) if is_smoothed else 0.0)

    @property
    def divisor(self) -> Tensor:
        """Dividing by a noisy trace raises a ratio by its relative variance."""
        return self.powers * math.exp(self.variance)

    def names(self, frequencies: Tensor) -> np.ndarray:
        """One for each point, by which another record knows it, also in another window."""
        return (frequencies + 1j * (self.powers + math.pi * self.powers.roll(1))).numpy()


def _between_points(logs: np.ndarray, lag: int) -> float:
    """The variance of noise that is independent so many points apart."""
    bends = logs[2 * lag :] - 2 * logs[lag:-lag] + logs[: -2 * lag]
    return float((np.median(np.abs(bends)) / 0.6745) ** 2 / 6) if len(bends) else 0.0


def _slow_noise(logs: np.ndarray) -> float:
    """All that a quartic leaves counts as noise. The slower it is, the more the quartic took."""
    count, places = len(logs), np.arange(len(logs))
    rest = logs - np.polynomial.Polynomial.fit(places, logs, 4)(places)
    products = np.fft.irfft(np.abs(np.fft.rfft(rest, 2 * count)) ** 2)[:count]
    length = int((products < products[0] / math.e).argmax())
    return float(2 * length * rest.var() / max(1 - 16 * length / count, 0.35) ** 2)


def dark_share(dark: Reference, vacuum: Reference) -> Tensor:
    """Smooth but for its spurs: a weight that had a point's own noise would bias the fit."""
    share, variance = dark.powers / vacuum.divisor, dark.variance + vacuum.variance
    if not variance or len(share) < 2 * _SMOOTHED_OVER or not share.all():
        return share
    from scipy.ndimage import median_filter  # Late: they take a while to import.
    from scipy.signal import savgol_filter

    usual = torch.from_numpy(median_filter(share.numpy(), _SMOOTHED_OVER, mode="nearest"))
    is_spur = (share / usual).log() > _SPUR * variance**0.5
    width = min(max(_SMOOTHED_OVER, len(share) // 8), _MOST_SMOOTHED) | 1
    smooth = savgol_filter(usual.where(is_spur, share).numpy(), width, 3)
    return share.where(is_spur, torch.from_numpy(smooth).clamp(min=0))


class Analyser(NamedTuple):
    """How a spectrum sees a circuit. ``angle`` and ``share`` have a value for each point."""

    wire: int
    angle: Tensor
    jitter: Flaw | None
    share: Tensor  # Of the dark noise in the vacuum's.
    vacuum: Reference | None
    dark: Reference | None


class NoiseCurve(Curve):
    """The data are ``(1 - share) light + share``."""

    _is_relative, _most_bins = True, 64

    def __init__(
        self,
        frequencies: Tensor,
        data: Tensor,
        sigma: Tensor | None,
        analyser: Analyser,
        circuit: Circuit,
        shown: Shown,
    ) -> None:
        size = 2 * (circuit.io_modes + len(circuit.loop_lengths))
        super().__init__(frequencies, data, sigma, 4 * circuit.period * size**2, shown)
        self._analyser, self._is_relative = analyser, sigma is None
        self._most_bins *= max(circuit.memory_modes, 1)
        if (analyser.angle != analyser.angle[0]).any():  # Then neighbours are no longer alike.
            self._most_bins = len(data)

    def _binned(self, bins: Bins) -> Self:
        short, own = super()._binned(bins), self._analyser
        short._analyser = own._replace(angle=bins.mean(own.angle), share=bins.mean(own.share))
        return short

    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor:
        wire, angle, jitter, share, *_ = self._analyser
        looped, step = circuit._long_run("noise spectrum").looped, time_step(circuit)
        density = periodic.spectrum(looped, self._x * step).real[..., wire :: circuit.io_modes, :]
        xx, xp, _, pp = density[..., wire :: circuit.io_modes].flatten(-2).unbind(-1)
        light = xx * angle.cos() ** 2 + pp * angle.sin() ** 2 + xp * (2 * angle).sin()
        if jitter:
            light = light + jitter_share(jitter, circuit)[:, None] * (xx + pp - 2 * light)
        light = light.where(periodic.steady_memory(looped, False)[1][:, None], torch.nan)
        return light + share * (1 - light)

    def _light(self, powers: Tensor) -> Tensor:
        return (powers - self._analyser.share) / (1 - self._analyser.share)

    def _displayed(self, powers: Tensor) -> Tensor:
        return super()._displayed(self._light(powers))

    def _of_the_vacuum(self, local: Local) -> Tensor:
        """Its share of each residual's variance."""
        variance = self._analyser.vacuum.variance if self._analyser.vacuum else 0
        return (variance * (local.predicted / self._noise(local.predicted)) ** 2).clamp(max=1)

    def scatter(self, local: Local) -> Tensor:
        theirs = self._of_the_vacuum(local).minimum(self._variances(local))
        return super().scatter(local) - local.slopes * theirs @ local.slopes.T

    def shared(self, local: Local) -> list[Shared]:
        _, _, _, share, vacuum, dark = self._analyser
        light, noise = self._light(local.predicted), self._noise(local.predicted)
        changes = [
            (vacuum, self._of_the_vacuum(local).sqrt() * light / local.predicted),
            (dark, share * (1 - light) / noise * (dark.variance**0.5 if dark else 0)),
        ]
        return [
            Shared(trace.names(self._x), local.slopes * change * self._slower(trace) ** 0.5)
            for trace, change in changes
            if trace and trace.variance
        ]

    def _slower(self, trace: Reference) -> float:
        """Than the residuals, whose own correlation has widened the errors already."""
        return max(trace.slow / trace.variance / self._widening, 1) if trace.slow else 1

    def _blame(self, place: int) -> str:
        for name, trace in zip(("vacuum", "dark"), self._analyser[-2:], strict=True):
            if trace and trace.variance:
                near = trace.powers[max(place - 4, 0) : place + 5].median()
                if (trace.powers[place] / near).log().abs() > 5 * trace.variance**0.5:
                    return f" The {name} trace has a spike there."
        return ""

    def notes(self, local: Local) -> list[str]:
        note = (
            "The vacuum trace is smoothed over many points, so its slow noise looks like the "
            "detector's response. The errors allow for it only roughly: average sweeps instead."
        )
        vacuum = self._analyser.vacuum
        return super().notes(local) + [note] * bool(vacuum and self._slower(vacuum) > 4)

    def _overlap(self, local: Local) -> float:
        # The test without sigma is of products of residuals, so it is squared once more.
        power = 2 if self._has_sigma else 4
        return local.sharers * float(self._of_the_vacuum(local).mean() ** power)
