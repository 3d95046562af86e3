"""The density matrix of a Gaussian state, and of what photon counts or clicks leave of it."""

import math
import warnings
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, LimitError, PrecisionWarning, ShapeError
from qornn_torch.fock import outcomes
from qornn_torch.fock.checks import (
    checked_cutoff,
    is_gaussian,
    largest_loss,
    mended,
    of_modes,
    trace,
    warn_of_cut,
)
from qornn_torch.fock.outcomes import Light
from qornn_torch.gaussian.checks import check_physical
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.rounding import variance_error
from qornn_torch.gaussian.state import GaussianState, StateLike, as_state, quadratures_of
from qornn_torch.precision import full_precision

Results: TypeAlias = Mapping[int, int | Literal["click"]]

MOST_CLICKS, MOST_PATTERNS = 12, 2**12
# Relative errors: from our own arithmetic, and from the rounding of the given covariance.
_INEXACT, _DOUBTFUL, _LOST, _HOPELESS = 1e-8, 4e-3, 0.05, 0.25
# The trace norm bounds the error of any probability. That of rounding errors has been measured
# at up to 2.7 times the Frobenius norm of two runs' difference.
_TRACE_NORM = 4
_LEAST = 1e-100  # Below this probability, the recurrence may have begun with an underflow.
_CAUSE = "With this many photons, or clicks this rare, float64"
_CURE = "Herald on fewer photons or fewer clicks."


@full_precision
def density_matrix(state: StateLike, cutoff: int) -> Tensor:
    """A Gaussian state with 0 to ``cutoff - 1`` photons in each mode.

    For n modes the shape is ``(..., cutoff^n, cutoff^n)``, and the first mode varies slowest.
    """
    return _heralded(state, {}, cutoff, strict=True)[0]


@full_precision
def herald(
    state: StateLike, results: Results, cutoff: int, *, strict: bool = True
) -> tuple[Tensor, Tensor]:
    """The density matrix that ``results`` leave in all other modes, and their probability.

    Args:
        state: A Gaussian state. A detector's loss goes into it, by ``attenuate``.
        results: Each measured mode's photons, or "click" for one or more: ``{0: 2, 2: "click"}``.
        cutoff: As for ``density_matrix``. The probability doesn't depend on it.
        strict: A result that can't happen raises an ``InputError``. With False its state is NaN,
            and the rest of the batch is unharmed.
    """
    return _heralded(state, results, cutoff, strict)


def _heralded(
    state: StateLike, results: Results, cutoff: int, strict: bool
) -> tuple[Tensor, Tensor]:
    if not is_gaussian(state):
        raise InputError(f"state must be Gaussian, a pair (cov, mean), not {type(state).__name__}.")
    state, cutoff = as_state(state), checked_cutoff(cutoff)
    counts, clicks = _checked_results(results, state.modes)
    kept = [mode for mode in range(state.modes) if mode not in (*counts, *clicks)]
    side = _checked_side(len(kept), cutoff)
    light, is_finite = _checked_light(state)

    ways, chance = outcomes.chances(light, counts, clicks, len(kept), cutoff)
    probability = chance.value.detach()
    is_lost = ~(chance.error <= _DOUBTFUL * probability + chance.sway) & is_finite
    if is_lost.any():
        raise LimitError(f"{_CAUSE} loses the state. {_CURE}")
    is_possible = is_finite & (chance.sway < _HOPELESS * probability) & (probability > _LEAST)
    if strict and (is_bad := is_finite & ~is_possible).any():
        index = ", ".join(map(str, is_bad.view(state.batch_shape).nonzero()[0].tolist()))
        raise InputError(
            f"The result {dict(results)} has probability 0{f' at index {index}' * bool(index)}, or "
            f"one too small for a covariance in {state.cov.dtype} to tell from 0. It leaves no "
            "state. In a batch, strict=False gives NaN for it."
        )
    safe = chance.value.where(is_possible, 1)
    rho, error = outcomes.states(light, ways, kept, cutoff)
    errors = (_TRACE_NORM * (error + chance.error) / probability).where(is_possible, 0)
    _require_digits(errors)
    if (is_possible & (chance.sway > _DOUBTFUL * probability)).any():
        warnings.warn(
            f"This result is so rare that the rounding of a covariance in {state.cov.dtype} may "
            "change it by 0.1% or more. Use float64, or brighter light.",
            PrecisionWarning,
            stacklevel=4,
        )
    rho = (rho + rho.mH) * (0.5 / safe)[:, None, None]
    if not is_possible.all():
        rho = rho.where(is_possible[:, None, None], torch.nan)
    # The covariance is a state as far as float64 can tell, whatever its own precision.
    sway = chance.sway * (torch.finfo(torch.float64).eps / torch.finfo(state.cov.dtype).eps)
    if (errors + sway / probability > _INEXACT).any():
        rho = mended(rho)
    traces = trace(rho.detach())
    warn_of_cut(largest_loss(traces.where(1 - traces > errors, 1)), cutoff, 5)
    probability = chance.value - chance.value.detach().clamp(max=0)
    probability = probability.where(is_finite, torch.nan).view(state.batch_shape)
    rho = rho.view(*state.batch_shape, side, side).to(state.cov.dtype.to_complex())
    return of_modes(rho, len(kept)), probability.to(state.cov.dtype)


def _checked_results(results: Results, modes: int) -> tuple[dict[int, int], list[int]]:
    if not isinstance(results, Mapping):
        raise InputError(f'results must be a dict, as {{0: 2, 2: "click"}}, not {results!r:.60}.')
    counts, clicks = {}, []
    for mode, result in zip(quadratures_of([*results], modes), results.values(), strict=False):
        if not isinstance(result, str):
            counts[mode] = limits.require_count(
                f"The count of mode {mode}", result, 0, limits.MAX_CUTOFF - 1
            )
        elif result == "click":
            clicks.append(mode)
        else:
            raise InputError(
                f'The result of mode {mode} must be a number of photons or "click", not '
                f"{result!r:.60}. No click is 0."
            )
    limits.require_count("The number of clicks", len(clicks), 0, MOST_CLICKS)
    patterns = math.prod(count + 1 for count in counts.values())
    limits.require_count("The product of each count plus one", patterns, 1, MOST_PATTERNS)
    return counts, clicks


def _checked_side(modes: int, cutoff: int) -> int:
    if not modes:
        raise ShapeError(
            "No mode is left to have a state. For a probability alone, use photon_distribution or "
            "click_distribution."
        )
    if cutoff**modes > limits.MAX_MATRIX_SIDE:
        raise LimitError(
            f"With a cutoff of {cutoff}, the matrix of {modes} modes has {cutoff}^{modes} rows, "
            f"past the limit of {limits.MAX_MATRIX_SIDE:,}. Lower the cutoff, or drop the modes "
            "that you don't need with reduced(state, modes)."
        )
    return cutoff**modes


def _checked_light(state: GaussianState) -> tuple[Light, Tensor]:
    """Also which states are finite. The vacuum stands in for the others, whose results are NaN."""
    size = 2 * state.modes
    cov, mean = state.cov.reshape(-1, size, size), state.mean.reshape(-1, size)
    one, is_finite = identity_like(cov), cov.new_ones(len(cov), dtype=torch.bool)
    is_plain = _are_plainly_states(cov.numpy(force=True), mean.numpy(force=True))
    if not is_plain:
        is_finite = (cov.sum((1, 2)) + mean.sum(1)).isfinite()
        cov, mean = cov.where(is_finite[:, None, None], one), mean.where(is_finite[:, None], 0)
        check_physical((cov.view(state.cov.shape), mean.view(state.mean.shape)))
    rounding = variance_error(cov.diagonal(dim1=1, dim2=2)).double() / 4
    cov = cov.double()
    cov = (cov + cov.mT) / 2
    if not is_plain:
        # Rounding may leave less noise than a state has, and a rare result magnifies that.
        values, basis = np.linalg.eigh(_with_commutators(cov.numpy(force=True)))
        values *= values < -1e-15 * values[:, -1:]  # Less is the solver's own error.
        lacking = cov.new_tensor(-2 * (basis * values[:, None] @ basis.conj().mT).real)
        cov, rounding = cov + lacking, rounding.maximum(lacking.diagonal(dim1=1, dim2=2))
    return Light(cov - one, mean.double(), rounding), is_finite


def _are_plainly_states(cov: np.ndarray, mean: np.ndarray) -> bool:
    """Stricter than ``check_physical``, which would take much of a small herald's time."""
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        return False
    least = np.linalg.eigvalsh(_with_commutators(cov)).min(initial=0)
    return bool(least > -1e-14 and abs(cov - cov.mT).max(initial=0) < 1e-12)


def _with_commutators(cov: np.ndarray) -> np.ndarray:
    """For a state, this has no negative eigenvalue."""
    turn = 1j * np.eye(cov.shape[-1], k=cov.shape[-1] // 2)
    return cov + turn - turn.T


def _require_digits(errors: Tensor) -> None:
    if (errors <= _INEXACT).all():
        return
    if not (errors <= _LOST).all():
        raise LimitError(f"{_CAUSE} loses the state. {_CURE}")
    warnings.warn(
        f"{_CAUSE} holds the state only to about {errors.max():.0e}. {_CURE}",
        PrecisionWarning,
        stacklevel=5,
    )
