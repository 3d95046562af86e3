"""The channel with Gauss-Markov noise: its rate, and the best that unrestricted carriers reach."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from qornn_torch.gaussian.conventions import blocks, identity_like, omega_times
from qornn_torch.gaussian.measures import thermal_entropy
from qornn_torch.gaussian.spectral import cholesky_or_nan
from qornn_torch.nn.exponential import symplectic_exp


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


@functools.lru_cache(maxsize=256)
def best_rate(photons: float, correlation: float, snr: float, uses: int, free: bool) -> Optimum:
    """The best rate of the vacuum carrier or, if ``free``, of any pure carrier."""
    with torch.inference_mode(False), torch.enable_grad():
        noise = noise_covariance(photons, correlation, snr, uses)
        start = best_rate(photons, correlation, snr, uses, False).pattern if free else None
        # Off the boundary: a direction with no modulation has no gradient either.
        pattern = identity_like(noise) if start is None else start + 0.1 * identity_like(noise)
        pattern = pattern.clone().requires_grad_()
        squeezing = noise.new_zeros(2, uses, uses, requires_grad=True)
        optimizer = torch.optim.LBFGS(
            [pattern, squeezing] if free else [pattern],
            max_iter=2000,
            tolerance_grad=1e-9,
            tolerance_change=1e-11,
            history_size=20,
            line_search_fn="strong_wolfe",
        )

        def achieved() -> Tensor:
            carrier = identity_like(noise)
            if free:
                a, b = squeezing + squeezing.mT
                carrier = symplectic_exp(min(photons, 1) ** 0.5 * blocks(a, b, b, -a), squarings=4)
            spare = spare_variance(carrier, photons)
            if not spare > 0:  # The line search went too far; this leads it back.
                return spare
            return rate(carrier, noise, modulation(pattern, spare))

        # In units of the first rate, so that the tolerances hold at any photon number.
        unit = float(achieved().detach()) / uses

        def cost() -> Tensor:
            optimizer.zero_grad()
            value = -achieved() / unit
            value.backward()
            return value.detach()

        optimizer.step(cost)
        size = pattern.detach().square().sum() / len(noise)
        return Optimum(float(achieved().detach()), pattern.detach() / size.sqrt())
