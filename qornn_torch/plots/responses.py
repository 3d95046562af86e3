"""Pictures of what a circuit does in time and in frequency."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qornn_torch import limits
from qornn_torch.dynamics.response import photon_shares
from qornn_torch.errors import ShapeError
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.plots.style import BLUE, GREEN, GREY, RED, axes_or_new, whole_ticks
from qornn_torch.tensors import TensorLike, as_tensor

_FEWEST_POINTS, _POINTS_PER_PULSE, _MOST_POINTS = 401, 8, 200_000
_HALVINGS, _LARGEST_JUMP = 12, 0.5  # The jump is in dB.
_NUMBERS_AT_ONCE = 2**21


@torch.no_grad()
def impulse_response(
    source: Recurrent | TensorLike,
    ax: Any = None,
    *,
    length: int = 20,
    shift: float = 0,
    **style: Any,
) -> Any:
    """The share of an impulse's photons that leaves at each step, as bars moved by ``shift``.

    ``source`` is a circuit, what its ``impulse_response`` gave, or complex taps.
    """
    response = (
        source.impulse_response(length) if isinstance(source, Recurrent) else as_tensor(source)
    )
    shares = response.abs().square() if response.ndim == 1 else photon_shares(response)
    if shares.shape[:-1].numel() != 1:
        raise ShapeError(
            f"This draws one response, but the batch shape is {tuple(shares.shape[:-1])}."
        )
    ax = axes_or_new(ax)
    ax.bar(
        np.arange(shares.numel()) + shift,
        shares.flatten().numpy(force=True),
        **{"color": BLUE} | style,
    )
    ax.set(xlabel="steps after the impulse", ylabel="share of its photons")
    whole_ticks(ax)
    return ax


@torch.no_grad()
def noise_spectrum(
    circuit: Recurrent,
    ax: Any = None,
    *,
    mode: int = 0,
    points: int | None = None,
    band: tuple[float, float] = (0, 0.5),
) -> Any:
    """One output's noise against frequency, in dB over the vacuum's.

    The lines are x and p, and the shade is what all angles of the local oscillator span. Without a
    number of ``points``, there are enough for every resonance in the ``band`` of frequencies.
    """
    if (circuit.ensemble or 1) > 1:
        raise ShapeError(f"This draws one circuit, not an ensemble of {circuit.ensemble}.")
    limits.require_count("mode", mode, 0, circuit.io_modes - 1)
    angles = torch.tensor([0, math.pi / 2, math.pi / 4], dtype=torch.float64)

    def decibels(frequencies: np.ndarray) -> np.ndarray:
        """Rows for x, p, the quietest angle and the loudest."""
        size = 2 * circuit.period * len(circuit.loop_lengths) + 2 * circuit.io_modes
        pieces = np.array_split(frequencies, len(frequencies) * size**2 // _NUMBERS_AT_ONCE + 1)
        spectra = [circuit.noise_spectrum(f, angles.view(3, 1, 1)) for f in pieces if len(f)]
        x, p, between = torch.cat(spectra, -2)[..., mode].double().numpy(force=True)
        reach = np.hypot((x - p) / 2, between - (x + p) / 2)
        loudest = (x + p) / 2 + reach
        quietest = (x * p - (between - (x + p) / 2) ** 2) / loudest
        return 10 * np.log10(np.stack([x, p, quietest, loudest]))

    first = max(_FEWEST_POINTS, _POINTS_PER_PULSE * circuit.memory_modes + 1)
    frequencies = np.linspace(*band, first if points is None else points)
    curves = decibels(frequencies)
    for _ in range(_HALVINGS if points is None else 0):
        frequencies, curves = _refined(frequencies, curves, decibels)
    ax = axes_or_new(ax)
    for name, curve, color in (("x", curves[0], BLUE), ("p", curves[1], RED)):
        ax.plot(frequencies, curve, color=color, linewidth=1.2, label=name)
    ax.fill_between(frequencies, *curves[2:], color=GREEN, alpha=0.25, label="all angles")
    ax.axhline(0, color=GREY, linestyle="--", label="vacuum")
    ax.set(xlabel="frequency (cycles per step)", ylabel="noise power (dB)")
    ax.legend(loc="upper right", fontsize=8, ncols=2)
    ax.margins(y=0.25)
    return ax


def _refined(
    grid: np.ndarray, curves: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the steps beside each peak and dip, which may hide a narrow one, and at each jump."""
    changes = np.diff(curves)
    signs = np.sign(changes) * (np.abs(changes) > 1e-6)
    turns = np.pad((signs[:, 1:] * signs[:, :-1] < 0).any(0), 1)
    is_coarse = turns[1:] | turns[:-1] | (np.abs(changes) > _LARGEST_JUMP).any(0)
    added = ((grid[1:] + grid[:-1]) / 2)[is_coarse]
    if not len(added) or len(grid) > _MOST_POINTS:
        return grid, curves
    order = np.argsort(both := np.concatenate([grid, added]))
    return both[order], np.concatenate([curves, function(added)], axis=1)[:, order]
