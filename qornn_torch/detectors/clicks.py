"""Detectors that only tell light from none."""

import itertools
import warnings

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.compiled import traces
from qornn_torch.detectors.dark_counts import dark_means, with_dark_clicks
from qornn_torch.detectors.lattice import Generator, row_index, walk
from qornn_torch.detectors.photons import (
    MOST_WORK,
    Detectors,
    as_probabilities,
    generator_of,
    require_affordable,
    seen_by,
)
from qornn_torch.errors import PrecisionWarning
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.state import GaussianState, StateLike, as_state
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike, is_readable

MOST_DETECTORS = 12

_DOUBTFUL = 1e-7  # Below this, times the terms of its sum, a difference has fewer than 9 digits.
_MOST_SHELLS, _NEGLIGIBLE = 2000, 1e-13


@full_precision
def click_distribution(
    state: StateLike, detectors: Detectors = None, *, dark: TensorLike | None = None
) -> Tensor:
    """The probability of each pattern of clicks, with an axis for each detector; 1 is a click.

    ``detectors`` and ``dark`` are as for ``photon_distribution``. So without light a detector
    clicks with the probability ``1 - exp(-dark)``.
    """
    state = as_state(state)
    seen, owners = seen_by(state, detectors)
    count = limits.require_count(
        "The number of click detectors", max(owners) + 1, 1, MOST_DETECTORS
    )
    means = None if dark is None else dark_means(dark, state, count)
    require_affordable(2**count, seen, f"The clicks of {count} detectors")
    generator, is_state = generator_of(seen, owners)
    patterns = np.array([*itertools.product((0, 1), repeat=count)])
    usable = GaussianState(
        seen.cov.where(is_state[:, None, None], identity_like(seen.cov)),
        seen.mean.where(is_state[:, None], 0),
    )
    values = _by_differences(usable, patterns, owners)
    terms = values.new_tensor(2.0 ** patterns.sum(-1) - 1)
    if is_readable(values) and (is_small := values < _DOUBTFUL * terms).any():
        values = values.where(~is_small, _by_photons(generator, patterns, is_small, values))
    values = as_probabilities(values, is_state, state, *[2] * count)
    return values if means is None else with_dark_clicks(values, means)


def _by_differences(seen: GaussianState, patterns: np.ndarray, owners: tuple[int, ...]) -> Tensor:
    """From the probability that each set of detectors sees nothing, by inclusion and exclusion."""
    cov, one = (seen.cov + seen.cov.mT) / 2, identity_like(seen.cov)
    unlit = cov.new_tensor(1 - patterns[:, list(owners)])
    factor = torch.linalg.cholesky_ex(
        one + unlit[:, :, None] * (cov[:, None] - one) / 2 * unlit[:, None]
    ).L
    mean = torch.linalg.solve_triangular(
        factor, (unlit * seen.mean[:, None])[..., None], upper=False
    )
    logs = -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - mean.square().sum((-2, -1)) / 4
    values = logs.exp().unflatten(-1, [2] * patterns.shape[1])
    for axis in range(1, values.ndim):
        nothing, anything = values.unbind(axis)
        values = torch.stack([nothing, anything - nothing], axis)
    return values.flatten(1)


def _by_photons(
    generator: Generator, patterns: np.ndarray, wanted: Tensor, rough: Tensor
) -> Tensor:
    """The same as sums over the total photon number, whose terms are all positive.

    A photon more at a detector leads to a click there, from a click or from none.
    """
    (total, count), size, owners = patterns.shape, len(generator.owners), generator.owners
    codes, bits = np.arange(total)[:, None], 2 ** np.arange(count - 1, -1, -1)
    step = [row_index(np.where(patterns, c, total), total, owners) for c in (codes, codes - bits)]
    most = min(_MOST_SHELLS, int(MOST_WORK / (total * size**3)))
    found, recent = torch.zeros_like(rough), list[Tensor]()
    is_plain = traces.are_ordinary([rough]) and not rough.requires_grad
    for photons, values in enumerate(walk(generator, itertools.repeat(step, most), total)):
        found = found + values[:, :-1]
        recent = [*recent[-1:], values.detach()[:, :-1].abs()]  # Squeezed light comes in pairs.
        is_done = sum(recent) <= _NEGLIGIBLE * found.detach().abs() + 1e-300
        # Bright light begins with shells that hold next to nothing.
        is_done = (
            is_done
            & ((found - rough).detach().abs() < _NEGLIGIBLE * total)
            & (found.sum(-1, True) > 0.5)
        )
        # A pattern that is impossible here still has slopes in every shell that holds any light.
        has_faded = sum(recent).sum(-1, True) < _NEGLIGIBLE  # type: ignore[union-attr]
        if photons > count and (is_done & (has_faded | is_plain) | ~wanted).all():
            return found
        if found.requires_grad and photons % 16 == 0:
            limits.require_memory(512 * found.numel() * size**2, "The gradient of rare clicks")
    warnings.warn(
        "click_distribution: beside light this bright, rare patterns are known only to about "
        f"{1e-16 * total:.0e}, not relative to their size.",
        PrecisionWarning,
        stacklevel=4,
    )
    return found.detach().where(is_done, rough.detach()) + (rough - rough.detach())
