"""The post-processing and the cost of De Prins et al., arXiv:2306.00134."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qornn_torch.errors import InputError, ShapeError
from qornn_torch.hardware.borealis.device import (
    BINS,
    BINS_PER_STEP,
    MOST_BINS,
    STEPS,
    TRANSIENT_STEPS,
)
from qornn_torch.hardware.borealis.model import Array, as_array
from qornn_torch.hardware.borealis.settings import Bits, pulses
from qornn_torch.limits import require_count


class Analysis(NamedTuple):
    """What ``analyze`` gives: each run's cost, and the photons and targets behind it.

    Each array has a last axis of the 26 scored steps, but ``costs``, which has one per run.
    """

    costs: Array
    photons: Array
    targets: Array
    drift: Array
    # How far the bit strings alone bend the drift fit, as a share of its mean.
    drift_bias: float


def analyze(
    runs: Sequence[ArrayLike],
    bits: Sequence[Bits],
    *,
    delay: int = 1,
    squeezing: float = 1.0,
    drift_degree: int = 2,
) -> Analysis:
    """The cost of each run, from its counts ``(shots, bins)`` or its mean photons ``(bins,)``.

    ``bits`` has each run's input. One drift is fitted to the average of all runs and divided out.
    """
    drift_degree = require_count("drift_degree", drift_degree, 0, 5)
    if not len(runs) or len(bits) != len(runs):
        raise InputError(f"There are {len(runs)} runs and {len(bits)} bit strings: give one each.")
    means = np.stack([_step_means(run, index) for index, run in enumerate(runs)])
    wanted = targets(np.stack([pulses(string, squeezing) for string in bits]), delay)
    if not wanted.any(axis=-1).all():
        raise InputError("A bit string has no 1 among its scored steps, so there is no scale.")
    drift, expected = (_fit(values.mean(axis=0), drift_degree) for values in (means, wanted))
    if not (drift > 0).all():
        raise InputError(
            "The fitted drift reaches zero, so the counts can't be divided by it. "
            "Give more runs with different bits, or lower drift_degree."
        )
    photons = rescaled(means / drift, wanted)
    bias = float(np.abs(expected / expected.mean() - 1).max())
    return Analysis(cost(photons, wanted), photons, wanted, drift, bias)


def targets(squeezing: Array, delay: int) -> Array:
    """The photons that a perfect decoder gives in the scored steps."""
    delay = require_count("delay", delay, 0, TRANSIENT_STEPS)
    return np.sinh(squeezing[..., TRANSIENT_STEPS - delay : STEPS - delay]) ** 2


def rescaled(photons: Array, wanted: Array) -> Array:
    """Each series with the mean of its target, which takes out a loss common to all steps."""
    total = photons.sum(axis=-1, keepdims=True)
    return photons * wanted.sum(axis=-1, keepdims=True) / np.where(total > 0, total, 1)


def cost(photons: Array, wanted: Array) -> Array:
    return np.abs(photons - wanted).sum(axis=-1)


def _fit(values: Array, degree: int) -> Array:
    steps = np.arange(len(values))
    return np.polynomial.Polynomial.fit(steps, values, degree)(steps)


def _step_means(run: ArrayLike, index: int) -> Array:
    counts = np.atleast_1d(as_array(run))
    bins = counts.shape[-1]
    if bins != STEPS and not BINS <= bins <= MOST_BINS:
        raise ShapeError(
            f"Run {index} has {bins} columns, but the experiment has {BINS} time bins "
            f"(or {STEPS}, if only the used ones are given). Rows must be shots."
        )
    means = counts.reshape(-1, bins).mean(axis=0)
    return (means if bins == STEPS else means[:BINS:BINS_PER_STEP])[TRANSIENT_STEPS:]
