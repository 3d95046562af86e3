"""Photon numbers: their covariance, their distribution, and samples of it."""

import functools
import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.compiled import traces
from qornn_torch.compiled.functions import Call, attempt
from qornn_torch.detectors.dark_counts import dark_means, with_dark_counts
from qornn_torch.detectors.lattice import LEAST_LOG, Generator, Shell, shells, walk
from qornn_torch.detectors.rounding import check_digits
from qornn_torch.detectors.stability import ABSOLUTE, mended
from qornn_torch.detectors.total import total_distribution
from qornn_torch.errors import InputError, LimitError, UnphysicalStateError
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.faint_light import check_photons, is_single, warn_of_rounding
from qornn_torch.gaussian.measures import CLEARLY_UNPHYSICAL
from qornn_torch.gaussian.state import (
    GaussianState,
    StateLike,
    as_indices,
    as_state,
    quadratures_of,
)
from qornn_torch.precision import full_precision
from qornn_torch.tensors import TensorLike, is_readable, plain

Detectors: TypeAlias = Iterable[Iterable[int] | int] | None

MOST_PATTERNS, MOST_WORK, MOST_PHOTONS = 2**22, 1e11, 100_000
_FEWEST_FOR_EIGENVALUES = 8
_MOST_COMPILED_WORK = 2**14  # Below this, torch spends its time in calls and not in arithmetic.


def photon_covariance(state: StateLike, *, dark: TensorLike | None = None) -> Tensor:
    """Covariance of the modes' photon numbers, shape ``(..., n, n)``.

    ``dark`` is as for ``photon_distribution``, with a detector for each mode.
    """
    cov, mean = state = as_state(state)
    modes = cov.shape[-1] // 2
    halves = slice(modes), slice(modes, None)
    # (V^2 - 1) / 8 on the diagonal, written so as to keep faint light.
    own = cov.diagonal(dim1=-2, dim2=-1)
    own = (own - 1) * (own + 1) + 2 * own * mean.square()
    blocks = [
        (cov[..., i, j], mean[..., i, None], mean[..., None, j]) for i in halves for j in halves
    ]
    xx, xp, px, pp = (block * block.addcmul(2 * left, right) for block, left, right in blocks)
    between = xp + px
    diagonal = between.diagonal(dim1=-2, dim2=-1) + own[..., :modes] + own[..., modes:]
    check_photons(diagonal / 8, cov)
    # The terms cancel for bright light that is squeezed in amplitude.
    if is_single(cov) and (own.detach().abs().amax(-1) > 4e4 * diagonal.amax(-1) + 1).any():
        warn_of_rounding("strongly squeezed")
    found = (between + xx + pp).diagonal_scatter(diagonal, dim1=-2, dim2=-1) / 8
    return found if dark is None else found + dark_means(dark, state, modes).to(found).diag_embed()


def seen_by(state: GaussianState, detectors: Detectors) -> tuple[GaussianState, tuple[int, ...]]:
    """The modes that are counted, as a flat batch in float64, and each quadrature's detector."""
    given: Any = range(state.modes) if detectors is None else detectors
    if not isinstance(given, Iterable):
        raise InputError(f"detectors must list each one's modes, as [[0, 2], [1]], not {given!r}.")
    if bool in map(type, given := plain([*given])):
        raise InputError("detectors lists modes by their numbers, and takes no mask.")
    groups = [as_indices("The modes of a detector", modes) for modes in given]
    if not groups or not all(groups):
        raise InputError("There must be a detector, and each must count one mode or more.")
    index = quadratures_of([mode for group in groups for mode in group], state.modes)
    owners = 2 * tuple(owner for owner, group in enumerate(groups) for _ in group)
    cov, mean = state.cov.double(), state.mean.double()
    if index != list(range(2 * state.modes)):
        cov, mean = cov[..., index, :][..., index], mean[..., index]
    count, size = math.prod(state.batch_shape), len(index)
    seen = GaussianState(cov.reshape(count, size, size), mean.reshape(count, size))
    check_digits(*seen, owners)
    return seen, owners


@functools.lru_cache(maxsize=16)
def _least_uncertainty(size: int) -> np.ndarray:
    """``i Omega``, less the margin for rounding."""
    return 1j * CLEARLY_UNPHYSICAL * (np.eye(size, k=size // 2) - np.eye(size, k=-size // 2))


def generator_of(seen: GaussianState, owners: tuple[int, ...]) -> tuple[Generator, Tensor]:
    """Also which matrices are states. The vacuum stands in for the others."""
    cov, mean, one = (seen.cov + seen.cov.mT) / 2, seen.mean, identity_like(seen.cov)
    plain_cov = cov.detach()
    slack = 2e-6 * one * plain_cov
    uncertain = plain_cov + slack + torch.from_numpy(_least_uncertainty(len(one))).to(one.device)
    is_state = torch.linalg.cholesky_ex(uncertain).info == 0
    is_state = is_state & ((plain_cov.sum((1, 2)) + mean.detach().sum(1)).abs() < math.inf)
    is_ordinary = traces.are_ordinary(seen)
    if not (is_ordinary and is_state.all()):
        cov, mean = cov.where(is_state[:, None, None], one), mean.where(is_state[:, None], 0)
    factor = torch.linalg.cholesky_ex((cov + one) / 2).L
    both = torch.cholesky_solve(torch.cat([(cov - one) / 2, mean.unsqueeze(-1)], -1), factor)
    kernel, drive = both[..., :-1], both[..., -1]
    log_vacuum = -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - (mean * drive).sum(-1) / 4
    is_undisplaced = is_ordinary and not (mean.requires_grad or mean.any())
    return Generator(kernel, None if is_undisplaced else drive, log_vacuum, owners), is_state


def as_probabilities(values: Tensor, is_state: Tensor, state: GaussianState, *shape: int) -> Tensor:
    """Rounding may leave an impossible pattern below 0. A clamp would cut its derivatives."""
    values = values - values.detach().clamp(max=0)
    if not (is_readable(is_state) and is_state.all()):
        values = values.where(is_state.unsqueeze(-1), torch.nan)
    return values.reshape((*state.batch_shape, *shape)).to(state.cov.dtype)


def require_affordable(patterns: float, seen: GaussianState, what: str) -> None:
    count, size = seen.mean.shape
    if patterns > MOST_PATTERNS or patterns * size**3 > MOST_WORK:
        raise LimitError(
            f"{what} has {patterns:.3g} patterns on {size // 2} modes. The limits are "
            f"{MOST_PATTERNS:,} patterns, and {MOST_WORK:.0e} for the patterns times (2 modes)^3. "
            "Use fewer detectors, or fewer photons."
        )
    is_kept = torch.is_grad_enabled() and (seen.cov.requires_grad or seen.mean.requires_grad)
    limits.require_memory(count * patterns * size * (size + 1) * (32 if is_kept else 8), what)


@full_precision
def photon_distribution(
    state: StateLike, cutoff: int, detectors: Detectors = None, *, dark: TensorLike | None = None
) -> Tensor:
    """The probabilities of 0 to ``cutoff - 1`` photons, with an axis for each detector.

    ``detectors`` lists the modes that each counts together, such as ``[[0, 2], [1, 3]]``. By
    default each mode has its own; a mode in none is traced out. What lies past the cutoff is
    missing from the sum, and is folded into no other number. Bright, squeezed light may need
    more digits than float64 has. It then takes longer, or is refused with a ``LimitError``.

    ``dark`` is the mean number of Poisson dark counts: one number for all detectors, or of shape
    ``(..., detectors)``, which broadcasts with the state's batch.
    """
    state, cutoff = as_state(state), limits.require_count("cutoff", cutoff, 1, MOST_PHOTONS)
    seen, owners = seen_by(state, detectors)
    count = max(owners) + 1
    means = None if dark is None else dark_means(dark, state, count)
    is_ordinary = traces.are_ordinary(seen)
    is_total = count == 1 and seen.modes >= _FEWEST_FOR_EIGENVALUES and is_ordinary
    what = f"A distribution up to {cutoff - 1} photons at {count} detectors"
    if not is_total:
        require_affordable(min(cutoff**count, 10**300), seen, what)
    if not len(seen.cov):
        batch = state.batch_shape if means is None else means.shape[:-1]
        return state.cov.new_empty(*batch, *[cutoff] * count)
    generator, is_state = generator_of(seen, owners)
    is_dim = is_ordinary and generator.log_vacuum.min().item() >= LEAST_LOG
    if is_total := is_total and is_dim:
        limits.require_memory(24 * cutoff * seen.mean.numel(), what)
    else:
        require_affordable(cutoff**count, seen, what)
    is_small, most = cutoff**count * len(owners) ** 3 <= _MOST_COMPILED_WORK, count * (cutoff - 1)

    def compute(generator: Generator) -> Tensor:
        if is_total:
            return total_distribution(generator, cutoff)
        call = Call(_all_patterns, (2, 1, 0), (*generator, cutoff))
        values = attempt(call, 4 * _MOST_COMPILED_WORK) if is_small and is_dim else None
        return call.now() if values is None else values

    values = mended(compute, generator, most, lambda: _whole_grid(owners, cutoff))
    values = as_probabilities(values, is_state, state, *[cutoff] * count)
    return values if means is None else with_dark_counts(values, means)


def _all_patterns(
    kernel: Tensor, drive: Tensor | None, log_vacuum: Tensor, owners: tuple[int, ...], cutoff: int
) -> Tensor:
    size = len(owners)
    drive = None if drive is None else drive.reshape(-1, size)
    generator = Generator(kernel.reshape(-1, size, size), drive, log_vacuum.reshape(-1), owners)
    layers, places = _whole_grid(owners, cutoff)
    order = torch.from_numpy(places).to(kernel.device)
    return _by_shells(generator, layers)[:, order].reshape(*log_vacuum.shape, -1)


@functools.lru_cache(maxsize=16)
def _whole_grid(owners: tuple[int, ...], cutoff: int) -> tuple[list[Shell], np.ndarray]:
    """The shells of all patterns below the cutoff, and the place of each pattern among them."""
    count = max(owners) + 1
    layers = shells(owners, cutoff, count * (cutoff - 1))
    return layers, _codes(layers).argsort()[-(cutoff**count) :]


def _by_shells(generator: Generator, layers: list[Shell]) -> Tensor:
    """The probabilities of all patterns, by rising total."""
    return torch.cat([*walk(generator, ([shell.rows] for shell in layers))], dim=-1)


def _codes(layers: list[Shell]) -> np.ndarray:
    """The codes of those patterns; -1 is no pattern."""
    return np.concatenate([[0, -1], *(part for shell in layers for part in (shell.codes, [-1]))])


@torch.no_grad()
def sample_photons(
    state: StateLike,
    shots: int,
    detectors: Detectors = None,
    *,
    dark: TensorLike | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Photon counts as whole numbers, shape ``(..., shots, detectors)``.

    They are exact draws, with no cutoff: the patterns are worked out up to the largest total that
    is drawn. ``torch.manual_seed`` or a ``generator`` makes them reproducible. ``detectors`` and
    ``dark`` are as for ``photon_distribution``.
    """
    state, shots = as_state(state), limits.require_count("shots", shots, 0, limits.MAX_STEPS)
    seen, owners = seen_by(state, detectors)
    count = max(owners) + 1
    if dark is None:
        return _drawn(seen, owners, shots, generator).reshape(*state.batch_shape, shots, count)
    means = dark_means(dark, state, count)
    if (means > MOST_PHOTONS).any():
        raise LimitError(f"dark is past the limit of {MOST_PHOTONS:,} counts in a draw.")
    # Members that differ only in their dark counts still get draws of their own.
    members = torch.arange(len(seen.cov)).reshape(state.batch_shape).expand(means.shape[:-1])
    seen = GaussianState(*(part[members.flatten()] for part in seen))
    light = _drawn(seen, owners, shots, generator).reshape(*members.shape, shots, count)
    return light + torch.poisson(means.cpu().unsqueeze(-2).expand_as(light), generator).to(light)


def _drawn(
    seen: GaussianState, owners: tuple[int, ...], shots: int, generator: torch.Generator | None
) -> Tensor:
    """The counts of a flat batch, of shape ``(batch, shots, detectors)``."""
    batch, count = len(seen.cov), max(owners) + 1
    limits.require_memory(24 * batch * shots * (count + 1), f"{shots:,} shots")
    if not batch * shots:
        return torch.empty(batch, shots, count, dtype=torch.int64, device=seen.cov.device)
    draws = torch.rand(batch, shots, generator=generator, dtype=torch.float64, device="cpu")
    draws = draws.to(seen.cov.device).clamp(max=1 - 1e-10)  # Rounding may keep the sum below 1.
    cumulative = _totals_past(seen, draws.amax(-1))
    totals = torch.searchsorted(cumulative, draws)
    if count == 1:
        return totals.unsqueeze(-1)
    most = int(totals.max())
    patterns = math.comb(most + count, count) if (most + 1) ** count < 2**63 else math.inf
    require_affordable(patterns, seen, f"A draw of up to {most} photons at {count} detectors")
    codes = _codes(layers := shells(owners, most + 1, most))
    values = mended(
        lambda each: _by_shells(each, layers),
        generator_of(seen, owners)[0],
        most,
        lambda: (layers, np.arange(len(codes))),
        negligible=ABSOLUTE,
    )
    cumulative = values.clamp(min=0).cumsum(-1)
    chosen = torch.searchsorted(cumulative, draws.minimum(cumulative[:, -1:]))
    strides = (most + 1) ** torch.arange(count - 1, -1, -1, device=chosen.device)
    return torch.from_numpy(codes).to(chosen.device)[chosen].unsqueeze(-1) // strides % (most + 1)


def _totals_past(seen: GaussianState, levels: Tensor) -> Tensor:
    """The cumulative distribution of all photons together, until it has passed ``levels``."""
    cutoff = 32
    while True:
        cumulative = photon_distribution(seen, cutoff, [range(seen.modes)]).cumsum(-1)
        if is_readable(cumulative) and cumulative.isnan().any():
            raise UnphysicalStateError("There are no samples of a matrix that is no state.")
        if (cumulative[:, -1] >= levels).all():
            return cumulative
        if cutoff == MOST_PHOTONS:
            raise LimitError(f"A draw has more photons than the limit of {MOST_PHOTONS:,}.")
        cutoff = min(4 * cutoff, MOST_PHOTONS)
