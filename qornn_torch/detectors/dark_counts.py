"""Dark counts: Poisson counts that each detector adds to those of the light.

All sums here have positive terms only, so rare patterns keep their relative accuracy.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.gaussian.checks import require_range
from qornn_torch.gaussian.state import GaussianState, joint_batch
from qornn_torch.tensors import TensorLike, as_tensor

_BLOCK = 64  # One matrix for all of a long distribution would not fit in memory.


def dark_means(dark: TensorLike, state: GaussianState, detectors: int) -> Tensor:
    """``dark`` in float64, of shape ``(..., detectors)`` with the batch of it and the state."""
    try:
        means = as_tensor(dark, torch.float64, state.cov.device)
    except (InputError, RuntimeError):
        raise InputError(f"dark must be numbers in a regular shape, not {dark!r:.60}.") from None
    if means.is_complex():
        raise InputError("dark must be real, not complex.")
    if means.ndim and means.shape[-1] != detectors:
        raise ShapeError(
            f"dark must be one number, or have one for each detector on its last axis. That is "
            f"{detectors}, but it has shape {tuple(means.shape)}."
        )
    require_range("dark", means, 0, math.inf)
    batch = joint_batch("dark", means.shape[:-1], "the state", state.batch_shape)
    return means.expand(*batch, detectors)


def with_dark_counts(probabilities: Tensor, means: Tensor) -> Tensor:
    """A distribution of photon numbers, convolved along each detector's axis."""
    count, cutoff = means.shape[-1], probabilities.shape[-1]
    limits.require_memory(
        8 * means.numel() * (4 * cutoff**count + min(cutoff, _BLOCK) * cutoff), "The dark counts"
    )
    values = probabilities.flatten(-count)
    # Each turn takes the first detector's axis, and leaves it as the last.
    for poisson in _poisson(means, cutoff).to(values.dtype).unbind(-2):
        values = _convolved(values.unflatten(-1, (cutoff, -1)).mT, poisson).flatten(-2)
    return values.unflatten(-1, [cutoff] * count)


def with_dark_clicks(probabilities: Tensor, means: Tensor) -> Tensor:
    """A distribution of clicks, in which a detector that sees no light may click all the same."""
    values = probabilities.flatten(-means.shape[-1])
    for mean in means.to(values.dtype).unsqueeze(-1).unbind(-2):
        silent, clicking = values.chunk(2, -1)
        both = [silent * (-mean).exp(), clicking - silent * (-mean).expm1()]
        values = torch.stack(both, -1).flatten(-2)
    return values.unflatten(-1, [2] * means.shape[-1])


def _poisson(means: Tensor, cutoff: int) -> Tensor:
    """The probabilities of 0 to ``cutoff - 1`` counts, on a new last axis."""
    means, counts = means.unsqueeze(-1), torch.arange(1, cutoff).to(means)
    # A logarithm has no slope at 0, and a power of a large mean overflows.
    is_small = means < 1
    logs = counts * means.where(~is_small, 1).log() - means - (counts + 1).lgamma()
    return torch.cat([(-means).exp(), means.where(is_small, 1) ** counts * logs.exp()], -1)


def _convolved(rows: Tensor, weights: Tensor) -> Tensor:
    """Each of ``(..., rows, n)`` with ``(..., n)``, up to n. An FFT would lose the small terms."""
    length = rows.shape[-1]
    size = min(length, _BLOCK)
    blocks = pad(rows, (0, -length % size)).unflatten(-1, (-1, size))
    count, weights = blocks.shape[-2], pad(weights, (size, size))
    places = torch.arange(size, device=rows.device)
    lags = size + places - places[:, None]
    found = (blocks.flatten(-3, -2) @ weights[..., lags]).unflatten(-2, blocks.shape[-3:-1])
    for later in range(1, count):
        moved = blocks[..., :-later, :] @ weights[..., None, lags + later * size]
        found = found + pad(moved, (0, 0, later, 0))
    return found.flatten(-2)[..., :length]
