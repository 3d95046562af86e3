"""What the detectors see: a model of the three loops, with the certificate's offsets and losses.

Its settings change from bin to bin, so it is no time-invariant system and has a loop of its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.hardware.borealis.certificate import Certificate, checked
from qornn_torch.hardware.borealis.device import DELAYS, DETECTORS

Array = NDArray[np.float64]

_AMPLITUDES_AT_ONCE = 2**20


def mean_photons(
    gate_args: Sequence[ArrayLike], certificate: Certificate, *, loss: bool = True
) -> Array:
    """The detected photons per time bin, shape ``(..., bins)``.

    ``gate_args`` is ``[s, r0, bs0, r1, bs1, r2, bs2]``, each ``(..., bins)``, with batch axes that
    broadcast. They are what the modulators apply; the loops add the certificate's offsets.
    """
    squeezing, *settings = _checked(gate_args)
    sources = np.flatnonzero(squeezing.reshape(-1, squeezing.shape[-1]).any(axis=0))
    shares = transmission(settings, certificate, sources, loss=loss)
    # The pulses are independent and have no mean field, so their photons add.
    return (shares @ np.sinh(squeezing[..., sources, None]) ** 2)[..., 0]


def transmission(
    settings: Sequence[Array],
    certificate: Certificate,
    sources: NDArray[np.intp],
    *,
    loss: bool,
    detected: slice = slice(None),
) -> Array:
    """The share of each source bin's photons in each ``detected`` bin, ``(..., bin, source)``."""
    certificate = checked(certificate)
    *batch, bins = shape = np.broadcast_shapes(*(setting.shape for setting in settings))
    flat = [np.broadcast_to(setting, shape).reshape(-1, bins) for setting in settings]
    count, kept = len(flat[0]), np.arange(bins)[detected]
    limits.require_memory(
        8 * len(sources) * (count * len(kept) + 8 * bins), f"Modelling {count:,} settings"
    )
    efficiencies = certificate["loop_efficiencies"] if loss else np.ones(len(DELAYS))
    round_trips = np.sqrt(efficiencies) * np.exp(1j * np.array(certificate["loop_phases"]))

    shares = np.empty((count, len(kept), len(sources)))
    at_once = max(_AMPLITUDES_AT_ONCE // max(bins * len(sources), 1), 1)
    for first in range(0, count, at_once):
        chunk = [setting[first : first + at_once].T[..., None] for setting in flat]
        light = np.zeros((bins, chunk[0].shape[1], len(sources)), complex)
        light[sources, :, np.arange(len(sources))] = 1
        for loop, delay in enumerate(DELAYS):
            _pass_loop(light, chunk[2 * loop], chunk[2 * loop + 1], delay, round_trips[loop])
        shares[first : first + at_once] = np.abs(light[detected]).swapaxes(0, 1) ** 2
    if loss:
        detectors = np.array(certificate["relative_channel_efficiencies"])[kept % DETECTORS]
        shares *= certificate["common_efficiency"] * detectors[:, None]
    return shares.reshape(*batch, *shares.shape[1:])


def _pass_loop(light: NDArray[Any], r: Array, bs: Array, delay: int, round_trip: complex) -> None:
    """Send ``light``, bins first, through one phase modulator and its loop, in place."""
    light *= np.exp(1j * r)
    cross, bar = np.cos(bs), 1j * np.sin(bs)
    stored = np.zeros_like(light[:delay])
    for start in range(0, len(light), delay):
        now = slice(start, start + delay)
        arriving = light[now]
        stored = stored[: len(arriving)]
        leaving = cross[now] * stored + bar[now] * arriving
        stored = round_trip * (cross[now] * arriving + bar[now] * stored)
        light[now] = leaving


def _checked(gate_args: Sequence[ArrayLike]) -> list[Array]:
    if len(gate_args) != 1 + 2 * len(DELAYS):
        raise ShapeError(
            f"gate_args has {len(gate_args)} entries, not s, r0, bs0, r1, bs1, r2, bs2."
        )
    arrays = [np.asarray(entry, dtype=float) for entry in gate_args]
    if len(lengths := {array.shape[-1:] for array in arrays}) > 1 or lengths & {(), (0,)}:
        shapes = [array.shape for array in arrays]
        raise ShapeError(f"gate_args must each have one value per time bin, but have {shapes}.")
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("gate_args holds a NaN or an infinity.")
    return arrays
