"""How far an output reaches in phase space, which sets the spacing of ``transmit``'s grid."""

import functools
import math

import numpy as np
from scipy import special
from torch import Tensor

from qornn_torch.fock import hermite
from qornn_torch.fock.taps import Output

_RATES = np.geomspace(0.005, 8, 23)


@np.errstate(all="ignore")
def clearance(output: Output, pulses: Tensor, cutoff: int) -> float:
    """A shift along x or p after which the output has no weight below ``cutoff``.

    By Chernoff's bound that weight is at most ``<exp(t x)> <n|exp(-t x)|n> exp(-t shift)``, for any
    rate t. The first factor is a product over the pulses, as the characteristic function is.
    Members of the batch that are NaN have no say.
    """
    taps, cov, mean = (part.numpy(force=True)[..., None] for part in output)
    gains = np.sqrt(np.square(taps).sum(-2)) * _RATES
    rho = pulses.numpy(force=True).astype(complex)
    logs = np.log(_normal_moment(rho, gains)).sum(-3)
    if hermite.is_watched(pulses):  # A slope may be towards any state of one pulse.
        logs = logs + _log_moment(pulses.shape[-1] - 1, gains.max(-3, initial=0))
    variances = cov[..., [0, 1], [0, 1], :]
    logs = logs + _RATES * abs(mean) + _RATES**2 * (variances + 1) / 2
    shifts = (logs + _log_moment(cutoff - 1, _RATES) - math.log(hermite.NEGLIGIBLE)) / _RATES
    return float(np.fmax.reduce(np.fmin.reduce(shifts, -1), None, initial=1.0))


def _log_moment(photons: int, gains: np.ndarray) -> np.ndarray:
    """Of ``exp(s a^+) exp(s a)`` in a number state, for each gain s."""
    return np.log(special.eval_laguerre(photons, -(gains**2)))


def _normal_moment(rho: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """A bound on that moment for each pulse at any phase, and at least 1.

    Each term of its series is bounded by factorial moments (Cauchy and Schwarz). The linear term
    is kept as it is, so that many weak taps add up as noise does.
    """
    cutoff = rho.shape[-1]
    shares = rho.diagonal(axis1=-2, axis2=-1).real.clip(min=0)
    terms = np.sqrt(shares @ _falling(cutoff))[..., None, None]
    total = np.zeros(np.broadcast_shapes(gains.shape, terms[..., 0, :, :].shape))
    for order in range(cutoff - 1, 0, -1):
        total = (total + terms[..., order, :, :]) * gains / math.sqrt(order)
    first = gains * terms[..., min(1, cutoff - 1), :, :] * (cutoff > 1)
    amplitude = abs(rho.diagonal(1, -2, -1) @ np.sqrt(np.arange(1, cutoff)))[..., None, None]
    return 1 + total**2 + 2 * (total - first) + 2 * gains * amplitude


@functools.lru_cache(maxsize=16)
def _falling(cutoff: int) -> np.ndarray:
    return special.comb(np.arange(cutoff)[:, None], np.arange(cutoff))
