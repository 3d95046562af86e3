"""The channel with Gauss-Markov noise: its rate, and the best that unrestricted carriers reach."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.gaussian.conventions import blocks, identity_like, omega_times
from qornn_torch.gaussian.measures import thermal_entropy
from qornn_torch.gaussian.spectral import cholesky_or_nan
from qornn_torch.nn.exponential import symplectic_exp
from qornn_torch.tasks.quasi_newton import minimized


class Optimum(NamedTuple):
    """A converged rate in bits per use, and the ``pattern`` of its modulation."""

    rate: float
    pattern: Tensor


def noise_covariance(photons: float, correlation: float, snr: float, uses: int) -> Tensor:
    """Noise that is correlated in x, and with alternating sign in p."""
    index = torch.arange(uses, dtype=torch.float64)
    lag = (index.unsqueeze(-1) - index).abs()
    return 2 * photons / snr * torch.block_diag(correlation**lag, (-correlation) ** lag)


def spare_variance(carrier: Tensor, photons: Tensor | float) -> Tensor:
    """The trace that the energy constraint leaves to the modulation."""
    return carrier.shape[-1] * (2 * photons + 1) - carrier.diagonal(dim1=-2, dim2=-1).sum(-1)


def modulation(pattern: Tensor, variance: Tensor) -> Tensor:
    """``pattern pattern^T``, scaled to the trace ``variance``."""
    scale = variance / pattern.square().sum((-2, -1))
    return scale[..., None, None] * (pattern @ pattern.mT)


def rate(carrier: Tensor, noise: Tensor, modulation: Tensor) -> Tensor:
    """The Holevo information, in bits per use.

    The noise keeps both states mixed and of moderate size, so squaring the symplectic eigenvalues
    loses nothing. That makes the eigenproblem real, where that of ``entropy`` is complex.
    """
    received = carrier + noise
    factor = cholesky_or_nan(torch.stack([received + modulation, received]))
    form = factor.mT @ omega_times(factor)
    finite = form.sum((-2, -1)).isfinite()
    squared = torch.linalg.eigvalsh(torch.where(finite[..., None, None], form.mT @ form, 0))
    photons = (squared.clamp(min=1 + 1e-15).sqrt() - 1) / 2
    modulated, unmodulated = torch.where(finite, thermal_entropy(photons).sum(-1), torch.nan)
    return (modulated - unmodulated) / (carrier.shape[-1] * math.log(2))


def maximized(
    function: Callable[..., Tensor], starts: list[Tensor], terms: int
) -> tuple[float, list[Tensor]]:
    """The highest value of ``function``, which is a mean of ``terms``, and where it is."""
    with torch.inference_mode(False), torch.enable_grad():
        # In units of the first value, so that the tolerance holds at any photon number.
        unit, sizes = float(function(*starts)) / terms, [start.numel() for start in starts]

        def split(x: Tensor) -> list[Tensor]:
            return [part.view_as(s) for part, s in zip(x.split(sizes), starts, strict=True)]

        def cost(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = torch.from_numpy(x[0]).requires_grad_()
            value = -function(*split(point)) / unit
            return value.detach().numpy()[None], torch.autograd.grad(value, point)[0].numpy()[None]

        start = torch.cat([each.flatten() for each in starts]).numpy()[None]
        found = split(torch.from_numpy(minimized(cost, start, 2000, 2e-9 * terms)[0]))
        return float(function(*found)), found


@functools.lru_cache(maxsize=256)
def best_rate(photons: float, correlation: float, snr: float, uses: int, free: bool) -> Optimum:
    """The best rate of the vacuum carrier or, if ``free``, of any pure carrier."""
    noise = noise_covariance(photons, correlation, snr, uses)
    one = identity_like(noise)

    def achieved(pattern: Tensor, squeezing: Tensor | None = None) -> Tensor:
        carrier = one
        if squeezing is not None:
            a, b = squeezing + squeezing.mT
            carrier = symplectic_exp(min(photons, 1) ** 0.5 * blocks(a, b, b, -a), squarings=4)
        if not (spare := spare_variance(carrier, photons)) > 0:  # This leads the search back.
            return spare
        return rate(carrier, noise, modulation(pattern, spare))

    starts = [one]
    if free:  # Off the boundary: a direction with no modulation has no gradient either.
        pattern = best_rate(photons, correlation, snr, uses, False).pattern + 0.1 * one
        starts = [pattern, noise.new_zeros(2, uses, uses)]
    value, (pattern, *_) = maximized(achieved, starts, uses)
    return Optimum(value, pattern / (pattern.square().sum() / len(noise)).sqrt())
