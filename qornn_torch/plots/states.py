"""Pictures of states."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qornn_torch import fock
from qornn_torch.errors import InputError, PrecisionWarning, ShapeError
from qornn_torch.fock.checks import as_matrix, is_gaussian
from qornn_torch.gaussian.checks import check_physical
from qornn_torch.gaussian.state import StateLike, as_indices, as_state, reduced
from qornn_torch.plots.style import BLUE, GREY, axes_or_new, whole_ticks
from qornn_torch.tensors import TensorLike, as_tensor

_FEWEST_POINTS, _MOST_POINTS = 401, 3001


def wigner(state: StateLike | TensorLike, ax: Any = None, *, mode: int = 0) -> Any:
    """The Wigner function of one mode, with the vacuum's standard deviation as a dashed circle.

    ``state`` is Gaussian, or the density matrix of one mode. Negative values are red.
    """
    given: Any = state
    if is_gaussian(given):
        axis, density = _gaussian_wigner(given, mode)
        ax = axes_or_new(ax)
        image = ax.pcolormesh(axis, axis, density, cmap="Blues", rasterized=True)
    else:
        axis, density = _fock_wigner(one_matrix(given, mode))
        ax, edge, top = axes_or_new(ax), axis[-1] + (axis[1] - axis[0]) / 2, abs(density).max()
        # Unlike a mesh, an image blends the fringes that are finer than its pixels.
        style = {"cmap": "RdBu", "vmin": -top, "vmax": top, "interpolation": "lanczos"}
        image = ax.imshow(density, origin="lower", extent=(-edge, edge, -edge, edge), **style)
    ax.figure.colorbar(image, ax=ax, label="Wigner function")
    ax.plot(*_circle(), color=GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="x", ylabel="p", aspect="equal")
    return ax


def ellipses(series: StateLike, ax: Any = None, *, mode: int = 0, color: Any = BLUE) -> Any:
    """One mode's ellipse of one standard deviation at each step, around the vacuum's circle."""
    covs, means = _one_mode(series, mode, is_series=True)
    outlines = np.linalg.cholesky(covs) @ _circle() + means[..., None]
    scale = 0.48 / max(np.abs(outlines[:, 0]).max(), 1)
    ax = axes_or_new(ax, figsize=(min(2 + 0.7 * len(covs), 14), 2.4))
    for step, (x, p) in enumerate(outlines):
        ax.plot(step + scale * _circle()[0], _circle()[1], color=GREY, linewidth=0.6)
        ax.fill(step + scale * x, p, color=color, alpha=0.5)
    ax.set(xlabel="step (x to the same scale as p)", ylabel="p", aspect=scale)
    whole_ticks(ax)
    return ax


def covariance(state: StateLike | TensorLike, ax: Any = None) -> Any:
    """A covariance matrix, or that of a state, as a map of colours in xxpp order."""
    is_pair = isinstance(state, tuple | list) and len(state) == 2 and as_tensor(state[0]).ndim > 1
    given: Any = state
    cov = (as_state(given).cov if is_pair else as_tensor(given)).squeeze().numpy(force=True)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or len(cov) % 2:
        raise ShapeError(f"cov has shape {cov.shape}, but must be one matrix, 2n by 2n.")
    modes, size, ax = len(cov) // 2, np.abs(cov).max(), axes_or_new(ax)
    ax.figure.colorbar(
        ax.imshow(cov, cmap="RdBu_r", vmin=-size, vmax=size), ax=ax, label="covariance"
    )
    shown = range(0, modes, -(-modes // 6))
    ticks = {half * modes + i: f"{name}{i}" for half, name in enumerate("xp") for i in shown}
    ax.set_xticks(list(ticks), ticks.values())
    ax.set_yticks(list(ticks), ticks.values())
    return ax


def one_matrix(rho: TensorLike, modes: Any) -> Tensor:
    """The checked density matrix of one state of one mode, in complex128."""
    rho = as_matrix(rho, "The density matrix").detach().to("cpu", torch.complex128)
    if rho.shape[:-2].numel() != 1:
        raise ShapeError(f"This draws one state, but the batch shape is {tuple(rho.shape[:-2])}.")
    if as_indices("modes", modes) != [0]:
        raise InputError(f"A density matrix is drawn as one mode, so there is no mode {modes}.")
    if rho.isnan().any() or not rho.any():
        raise InputError("The density matrix holds a NaN, or is all 0.")
    return rho.reshape(rho.shape[-2:])


def _gaussian_wigner(state: StateLike, mode: int) -> tuple[np.ndarray, np.ndarray]:
    cov, mean = (part[0] for part in _one_mode(state, mode, is_series=False))
    reach = np.abs(mean).max() + 3.5 * max(cov.diagonal().max(), 1) ** 0.5
    axis = _axis(reach, np.linalg.eigvalsh(cov)[0] ** 0.5)
    x, p, inverse = axis - mean[0], axis[:, None] - mean[1], np.linalg.inv(cov)
    distance = inverse[0, 0] * x**2 + 2 * inverse[0, 1] * x * p + inverse[1, 1] * p**2
    return axis, np.exp(-distance / 2) / (2 * np.pi * np.linalg.det(cov) ** 0.5)


def _fock_wigner(rho: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """As far out as anything would be seen."""
    turning = 2 * len(rho) ** 0.5  # Both how far the state can reach and its highest wavenumber.
    spacing = math.tau / turning / 6
    axis = _axis(turning + 3, spacing)
    size = fock.wigner(rho, axis, axis).abs().numpy()
    reach = max(abs(axis[np.argwhere(size > 0.005 * size.max())]).max(), 3.5)
    axis = _axis(reach, spacing)
    return axis, fock.wigner(rho, axis, axis).numpy()


def _axis(reach: float, spacing: float) -> np.ndarray:
    points = max(2 * math.ceil(reach / spacing) + 1, _FEWEST_POINTS)
    if points > _MOST_POINTS:
        warnings.warn(
            f"This state is too narrow for how far it reaches: a picture {_MOST_POINTS:,} points "
            "wide may miss it, or break it into beads. Displace it to the origin, or squeeze less.",
            PrecisionWarning,
            stacklevel=4,
        )
    return np.linspace(-reach, reach, min(points, _MOST_POINTS))


def _one_mode(state: StateLike, mode: int, is_series: bool) -> tuple[np.ndarray, np.ndarray]:
    one = reduced(state, [mode]).detach().to("cpu", torch.float64)
    check_physical(one)
    if one.batch_shape[: -1 if is_series else None].numel() != 1:
        wanted = "one series" if is_series else "one state"
        raise ShapeError(f"This draws {wanted}, but the batch shape is {tuple(one.batch_shape)}.")
    return one.cov.reshape(-1, 2, 2).numpy(), one.mean.reshape(-1, 2).numpy()


def _circle() -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 101)
    return np.stack([np.cos(angles), np.sin(angles)])
