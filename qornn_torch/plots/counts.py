"""Pictures of photon statistics."""

from typing import Any

import numpy as np
import torch

from qornn_torch import limits
from qornn_torch.detectors import photons
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.fock.checks import MOST_LOST, is_gaussian
from qornn_torch.gaussian.state import StateLike, as_state
from qornn_torch.plots.states import one_matrix
from qornn_torch.plots.style import BLUE, RED, axes_or_new, whole_ticks
from qornn_torch.tensors import TensorLike, as_tensor

_SHOWN = 1 - 1e-4  # Of the probability, where no cutoff is given.


@torch.no_grad()
def photon_distribution(
    state: StateLike | TensorLike,
    ax: Any = None,
    *,
    modes: Any = None,
    cutoff: int | None = None,
    counts: TensorLike | None = None,
    histogram: TensorLike | None = None,
    log: bool = False,
) -> Any:
    """The photon number of one detector, which counts ``modes`` (by default all) together.

    ``state`` is Gaussian, or the density matrix of one mode. Beside it stand recorded ``counts``,
    one for each shot, or their ``histogram``: the shots with 0, 1, 2, ... photons. Their bars are
    one standard error. A note says what share lies past the ``cutoff``, if that is above 1e-3.
    """
    given: Any = state
    recorded = _histogram(counts, histogram)
    reach = 0 if recorded is None else int(recorded.nonzero()[0][-1]) + 1
    if is_gaussian(given):
        detector = range(as_state(given).modes) if modes is None else modes
        cutoff = cutoff or max(_cutoff_for(given, detector), reach)
        model = _of_one_state(given, cutoff, [detector])
        hidden = {"model": 1 - model.sum()}
    else:
        model = one_matrix(given, 0 if modes is None else modes).diagonal().real.numpy()
        held = int(np.searchsorted(model.cumsum(), _SHOWN * model.sum())) + 1
        cutoff = limits.require_count("cutoff", cutoff or max(held, 4, reach), 1)
        model, hidden = model[:cutoff], {"model": model[cutoff:].sum()}
    ax, width = axes_or_new(ax), 0.8 if cutoff < 60 else 1
    ax.bar(np.arange(len(model)), model, width, color=BLUE, alpha=0.7, label="model")
    if recorded is not None:
        shots, numbers = recorded.sum(), recorded[:cutoff].nonzero()[0]
        shares, hidden["counts"] = recorded[numbers] / shots, recorded[cutoff:].sum() / shots
        errors = np.sqrt(shares * (1 - shares) / shots)
        label = f"counts ({shots:,.0f} shots)"
        ax.errorbar(numbers, shares, errors, fmt="o", markersize=3, color=RED, label=label)
        ax.legend(loc="upper right", fontsize=8)
    ax.set(xlabel="photons", ylabel="probability", yscale="log" if log else "linear")
    if log:  # Rounding leaves impossible numbers at 1e-17.
        ax.set_ylim(bottom=np.min(model, where=model > 1e-14, initial=1) / 10)
    ax.set_ylim(top=ax.get_ylim()[1] * (10 if log else 1.15))  # Room for the legend.
    whole_ticks(ax)
    _note_hidden(ax, hidden)
    return ax


@torch.no_grad()
def joint_distribution(
    state: StateLike, ax: Any = None, *, detectors: Any = (0, 1), cutoff: int | None = None
) -> Any:
    """The photon numbers of two detectors, on a logarithmic scale. Each is a mode or a list."""
    from matplotlib.colors import LogNorm

    if len(detectors) != 2:
        raise InputError(f"This draws two detectors, not {len(detectors)}.")
    cutoff = cutoff or max(_cutoff_for(state, each) for each in detectors)
    model, ax = _of_one_state(state, cutoff, detectors), axes_or_new(ax)
    scale = LogNorm(1e-6 * model.max(), model.max())
    image = ax.imshow(model.T.clip(min=1e-300), origin="lower", cmap="Blues", norm=scale)
    ax.figure.colorbar(image, ax=ax, label="probability", extend="min")
    ax.set(xlabel="photons at the first detector", ylabel="photons at the second")
    ax.locator_params(integer=True)
    _note_hidden(ax, {"model": 1 - model.sum()})
    return ax


def _note_hidden(ax: Any, shares: dict[str, float]) -> None:
    parts = [f"{share:.1%} of the {name}" for name, share in shares.items() if share > MOST_LOST]
    if parts:
        note, box = "\n".join(["past the cutoff:", *parts]), {"color": "white", "alpha": 0.8}
        ax.text(0.03, 0.97, note, transform=ax.transAxes, va="top", fontsize=8, bbox=box)


def _of_one_state(state: StateLike, cutoff: int, detectors: Any) -> np.ndarray:
    if (batch := as_state(state).batch_shape).numel() != 1:
        raise ShapeError(f"This draws one state, but the batch shape is {tuple(batch)}.")
    values = photons.photon_distribution(as_state(state).to(torch.float64), cutoff, detectors)
    if values.isnan().any():
        raise InputError("This matrix is no state. check_physical says why.")
    return values.reshape(values.shape[len(batch) :]).numpy(force=True)


def _cutoff_for(state: StateLike, detector: Any) -> int:
    cutoff = 32
    while (sums := _of_one_state(state, cutoff, [detector]).cumsum())[-1] < _SHOWN:
        cutoff *= 4
    return max(int(np.searchsorted(sums, _SHOWN)) + 1, 4)


def _histogram(counts: TensorLike | None, histogram: TensorLike | None) -> np.ndarray | None:
    if counts is None and histogram is None:
        return None
    if counts is not None and histogram is not None:
        raise InputError("Give counts or their histogram, not both.")
    given = as_tensor(histogram if counts is None else counts, torch.float64).numpy(force=True)
    given = given[:, 0] if given.shape[1:] == (1,) else given
    if given.ndim != 1 or not len(given):
        raise ShapeError(
            f"The counts have shape {given.shape}, but those of one detector are a list."
        )
    if not (np.isfinite(given) & (given >= 0) & (given == given.round())).all():
        raise InputError("Counts are whole numbers, and not negative.")
    if given.max() > photons.MOST_PHOTONS if counts is not None else not given.any():
        raise InputError("The counts are past the limit on photons, or the histogram is empty.")
    return given if counts is None else np.bincount(given.astype(int)).astype(float)
