"""Pictures of what a circuit does in time and in frequency."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qornn_torch import limits
from qornn_torch.dynamics.response import photon_shares
from qornn_torch.errors import ShapeError
from qornn_torch.nn.inputs import cycles_per_step
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.plots.style import BLUE, GREEN, GREY, RED, axes_or_new, whole_ticks
from qornn_torch.tensors import TensorLike, as_tensor

_FEWEST_POINTS, _POINTS_PER_TOOTH, _MOST_POINTS = 401, 16, 200_000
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
    band: tuple[float, float] | None = None,
    unit: str | None = None,
) -> Any:
    """One output's noise against frequency, in dB over the vacuum's.

    The lines are x and p, and the shade is what all angles of the local oscillator span. Without a
    number of ``points``, there are enough for every resonance in the ``band`` of frequencies,
    which are in cycles per step or in a ``unit`` such as "MHz".
    """
    frequencies = _grid(circuit, band, (0, 0.5), unit, points)
    limits.require_count("mode", mode, 0, circuit.io_modes - 1)
    angles = torch.tensor([0, math.pi / 2, math.pi / 4], dtype=torch.float64)

    def decibels(frequencies: np.ndarray) -> np.ndarray:
        """Rows for x, p, the quietest angle and the loudest."""
        size = 2 * len(circuit.loop_lengths) + 2 * circuit.io_modes
        pieces = np.array_split(
            frequencies, len(frequencies) * 4 * circuit.period * size**2 // _NUMBERS_AT_ONCE + 1
        )
        spectra = [
            circuit.noise_spectrum(f, angles.view(3, 1, 1), unit=unit) for f in pieces if len(f)
        ]
        x, p, between = torch.cat(spectra, -2)[..., mode].double().numpy(force=True)
        reach = np.hypot((x - p) / 2, between - (x + p) / 2)
        loudest = (x + p) / 2 + reach
        quietest = (x * p - (between - (x + p) / 2) ** 2) / loudest
        return 10 * np.log10(np.stack([x, p, quietest, loudest]))

    curves = decibels(frequencies)
    for _ in range(_HALVINGS if points is None else 0):
        frequencies, curves = _refined(frequencies, curves, decibels)
    ax = axes_or_new(ax)
    for name, curve, color in (("x", curves[0], BLUE), ("p", curves[1], RED)):
        ax.plot(frequencies, curve, color=color, linewidth=1.2, label=name)
    ax.fill_between(frequencies, *curves[2:], color=GREEN, alpha=0.25, label="all angles")
    ax.axhline(0, color=GREY, linestyle="--", label="vacuum")
    ax.set(xlabel=_axis_label(unit), ylabel="noise power (dB)")
    ax.legend(loc="upper right", fontsize=8, ncols=2)
    ax.margins(y=0.25)
    return ax


@torch.no_grad()
def transmission(
    circuit: Recurrent,
    ax: Any = None,
    *,
    wires: tuple[int, int] = (0, 0),
    points: int | None = None,
    band: tuple[float, float] | None = None,
    unit: str | None = None,
) -> Any:
    """A passive circuit's power in dB against frequency, and on a second axis its phase.

    ``wires`` are the output and the input. The other options are those of ``noise_spectrum``.
    """
    frequencies = _grid(circuit, band, (-0.5, 0.5), unit, points)
    row, column = (limits.require_count("A wire", wire, 0, circuit.io_modes - 1) for wire in wires)

    def curves_at(frequencies: np.ndarray) -> np.ndarray:
        response = circuit.frequency_response(frequencies, unit)[..., row, column].flatten()
        size = 20 * response.abs().clamp(min=1e-6).log10()
        return torch.stack([size, response.angle()]).double().numpy(force=True)

    curves = curves_at(frequencies)
    for _ in range(_HALVINGS if points is None else 0):
        frequencies, curves = _refined(frequencies, curves, curves_at)
    ax = axes_or_new(ax)
    ax.plot(frequencies, curves[0], color=BLUE)
    ax.set_ylim(min(ax.get_ylim()[0], -0.5), max(ax.get_ylim()[1], 0.1))  # Not on rounding alone.
    ax.set_xlabel(_axis_label(unit))
    ax.set_ylabel("transmission (dB)", color=BLUE)
    is_wrap = np.abs(np.diff(curves[1], prepend=curves[1, 0])) > np.pi
    second = ax.twinx()
    ax.set(zorder=second.get_zorder() + 1, facecolor="none")  # The power lies over the phase.
    second.plot(
        frequencies,
        np.where(is_wrap, np.nan, np.degrees(curves[1])),
        color=RED,
        linewidth=1,
        alpha=0.5,
    )
    second.set(ylim=(-190, 190), yticks=range(-180, 181, 90))
    second.set_ylabel("phase (degrees)", color=RED)
    return ax


def _grid(
    circuit: Recurrent, band: Any, usual: tuple[float, float], unit: str | None, points: int | None
) -> np.ndarray:
    """Evenly spaced frequencies over ``band``, or else over the ``usual`` cycles per step."""
    if (circuit.ensemble or 1) > 1:
        raise ShapeError(f"This draws one circuit, not an ensemble of {circuit.ensemble}.")
    cycles = 1.0 if unit is None else float(cycles_per_step(unit, circuit.time_step))
    low, high = np.divide(usual, cycles) if band is None else band
    needed = int(_POINTS_PER_TOOTH * circuit.memory_modes * abs(high - low) * cycles) + 1
    return np.linspace(low, high, points or min(max(_FEWEST_POINTS, needed), _MOST_POINTS))


def _axis_label(unit: str | None) -> str:
    return f"frequency ({unit or 'cycles per step'})"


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
