"""The channel with Gauss-Markov noise, used without end: a 2 by 2 problem at each frequency."""

import functools
import math

import torch
from torch import Tensor

from qornn_torch.gaussian.measures import thermal_entropy
from qornn_torch.theory.capacity import Optimum, maximized

MOST_CORRELATION = 0.998


def frequencies(count: int) -> Tensor:
    """The midpoints of equal parts of the band, in cycles per step."""
    return (torch.arange(count, dtype=torch.float64) + 0.5) / (2 * count)


def points_for(correlation: float) -> int:
    """Enough frequencies to resolve the noise's peak, whose width is ``1 - correlation``."""
    return max(256, 2 ** math.ceil(math.log2(16 / (1 - correlation))))


def noise_spectrum(photons: float, correlation: float, snr: float, count: int) -> Tensor:
    """The entries ``xx, pp, Re xp, Im xp`` on a last axis, as every spectrum here has them."""
    wave = 2 * correlation * torch.cos(2 * math.pi * frequencies(count))
    level = 2 * photons / snr * (1 - correlation**2)
    x, p = (level / (1 + correlation**2 + sign * wave) for sign in (-1, 1))
    return torch.stack([x, p, 0 * x, 0 * x], dim=-1)


def entries(density: Tensor) -> Tensor:
    xx, xp, _, pp = density.flatten(-2).unbind(-1)
    return torch.stack([xx.real, pp.real, xp.real, xp.imag], dim=-1)


def spare_variance(carrier: Tensor, photons: Tensor | float) -> Tensor:
    """The variance per use that the energy constraint leaves to the modulation."""
    return 2 * (2 * photons + 1) - carrier[..., :2].sum(-1).mean(-1)


def modulation(pattern: Tensor, variance: Tensor) -> Tensor:
    """``L L*`` for ``L = [[a, 0], [c - i d, b]]``, scaled to ``variance`` per use."""
    a, b, c, d = pattern.unbind(-1)
    scale = variance / pattern.square().sum(-1).mean(-1)
    return scale[..., None, None] * torch.stack(
        [a * a, b * b + c * c + d * d, a * c, a * d], dim=-1
    )


def rate(carrier: Tensor, noise: Tensor, modulation: Tensor) -> Tensor:
    """The Holevo information, in bits per use."""
    xx, pp, real, imaginary = torch.stack([carrier + noise + modulation, carrier + noise]).unbind(
        -1
    )
    root = (xx * pp - real.square()).sqrt()
    photons = (torch.stack([root + imaginary, root - imaginary]).clamp(min=1 + 1e-15) - 1) / 2
    modulated, unmodulated = thermal_entropy(photons).mean((0, -1))
    return (modulated - unmodulated) / math.log(2)


def refined(pattern: Tensor, factor: int) -> Tensor:
    """The pattern on a finer grid, constant over each of its own parts."""
    return pattern.repeat_interleave(factor, dim=-2)


@functools.lru_cache(maxsize=256)
def best_rate(photons: float, correlation: float, snr: float, free: bool) -> Optimum:
    """The best rate of the vacuum carrier or, if ``free``, of any pure carrier.

    The noise has no correlation between x and p, and so neither has the optimum.
    """
    count = points_for(correlation)
    noise = noise_spectrum(photons, correlation, snr, count)

    def achieved(amplitudes: Tensor, squeezing: Tensor) -> Tensor:
        stretch = (free * min(photons, 1) ** 0.5 * squeezing).exp()
        carrier = torch.stack([stretch, 1 / stretch, 0 * stretch, 0 * stretch], dim=-1)
        if not (spare := spare_variance(carrier, photons)) > 0:  # This leads the search back.
            return spare
        return rate(carrier, noise, modulation(torch.nn.functional.pad(amplitudes, (0, 2)), spare))

    value, (amplitudes, _) = maximized(
        achieved, [noise.new_ones(count, 2), noise.new_zeros(count)], count
    )
    amplitudes = amplitudes.abs() / amplitudes.square().mean().sqrt()
    return Optimum(value, torch.nn.functional.pad(amplitudes, (0, 2)))
