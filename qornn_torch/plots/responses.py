"""Pictures of what a circuit does in time and in frequency."""

import math
from typing import Any

import numpy as np
import torch

from qornn_torch.dynamics.response import photon_shares
from qornn_torch.errors import ShapeError
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.plots.style import BLUE, GREY, axes_or_new, whole_ticks
from qornn_torch.tensors import TensorLike, as_tensor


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
def noise_spectrum(circuit: Recurrent, ax: Any = None, *, mode: int = 0, points: int = 401) -> Any:
    """One output's noise in x and in p against frequency, in dB over the vacuum's."""
    if (circuit.ensemble or 1) > 1:
        raise ShapeError(f"This draws one circuit, not an ensemble of {circuit.ensemble}.")
    frequencies, ax = np.linspace(0, 0.5, points), axes_or_new(ax)
    for name, angle in (("x", 0), ("p", math.pi / 2)):
        power = circuit.noise_spectrum(frequencies, angle)[..., mode].flatten()
        ax.plot(frequencies, 10 * power.log10().numpy(force=True), label=name)
    ax.axhline(0, color=GREY, linestyle="--", label="vacuum")
    ax.set(xlabel="frequency (cycles per step)", ylabel="noise power (dB)")
    ax.legend()
    return ax
