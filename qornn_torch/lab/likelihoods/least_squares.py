"""Least squares on a curve, with what its residuals say of the noise."""

import copy
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from qornn_torch.errors import InputError
from qornn_torch.lab.likelihoods import strays
from qornn_torch.lab.likelihoods.binning import Bins
from qornn_torch.lab.likelihoods.likelihood import Check, Likelihood, Local, Panel
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.variables import TIME_STEP

_LAGS, _FEWEST_TESTED = 8, 20
_CLEARLY = 2.5  # Standard errors, before the noise is taken as correlated or as uneven.
_SURELY = 4.0
_UNEXPLAINED = 0.1  # Of the signal. Smooth residuals this large are no noise.


class Shown(NamedTuple):
    """A curve as its user knows it. ``reference`` is the power of 0 dB, if it is shown in dB."""

    x: Tensor
    xlabel: str
    ylabel: str
    reference: float | None
    rows: Rows


class Curve(Likelihood):
    """Without ``sigma`` the noise is fitted too: one level, or one share if it ``_is_relative``.

    Complex data are two real parts, one after the other.
    """

    _is_relative, _most_bins = False, 512

    def __init__(
        self, x: Tensor, data: Tensor, sigma: Tensor | None, work_a_point: int, shown: Shown
    ) -> None:
        self._x, self._raw, self._data, self._shown = x, data, flat(data), shown
        self._has_sigma, self._parts = sigma is not None, 1 + data.is_complex()
        self._weights = torch.ones_like(x) if sigma is None else sigma**-2
        self._count, self.work = len(self._data), work_a_point * len(data)
        self._fitted, self._correlation, self._widening = 0.0, 0.0, 1.0
        size = len(data) if self._is_relative else self._data.square().sum()
        self._floor = 0 if self._has_sigma else 1e-14 * float(size) + 1e-300
        self._within = 0.0  # The squares inside its bins.
        self._short: Self | None = None

    @property
    def span(self) -> tuple[float, float]:
        return float(self._x.min()), float(self._x.max())

    @property
    def _own_unknowns(self) -> float:
        return 0

    def _featureless(self) -> Tensor:
        return self._raw.mean().expand_as(self._raw)

    def abridged(self) -> Self:
        if self._short is None and len(self._x) > 2 * self._most_bins:
            self._short = self._binned(Bins(self._x, self._raw, self._weights, self._most_bins))
        return self._short or self

    def _binned(self, bins: Bins) -> Self:
        """It has the same cost for any model that is even inside each bin."""
        short = copy.copy(self)
        short._x, short._raw, short._weights = (
            bins.mean(self._x),
            bins.mean(self._raw),
            bins.weights,
        )
        short._data, short.work = flat(short._raw), self.work // len(self._x) * len(short._x)
        short._within = float(self._squares(flat(bins.spread_out(short._raw)))) - self._floor
        return short

    def _unit(self, predicted: Tensor) -> Tensor:
        """The noise, but for a level that is not known."""
        unit = self._weights.rsqrt().repeat(self._parts)
        return unit * predicted if self._is_relative else unit.expand_as(predicted)

    def _squares(self, predicted: Tensor) -> Tensor:
        if self._is_relative:
            # The deviance of averaged powers. Plain relative squares would favour a high model.
            terms = 2 * ((scaled := self._data / predicted - 1) - scaled.log1p())
        else:
            terms = (self._data - predicted).square()
        return terms @ self._weights.repeat(self._parts) + self._within + self._floor

    @property
    def _dof(self) -> float:
        return max(self._count - self._own_unknowns - self._fitted, 0.25)

    def _noise(self, predicted: Tensor) -> Tensor:
        if self._has_sigma:
            return self._unit(predicted)
        return self._unit(predicted) * (self._squares(predicted) / self._dof).sqrt()[..., None]

    def cost(self, predicted: Tensor) -> Tensor:
        squares = self._squares(predicted)
        return (squares if self._has_sigma else self._dof * squares.log()) / self._widening

    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        noise = self._noise(predicted) * self._widening**0.5
        return changes / noise[:, None], (self._data - predicted) / noise

    def _residuals(self, local: Local) -> Tensor:
        return (self._data - local.predicted) / self._noise(local.predicted)

    def _signal(self, local: Local) -> Tensor:
        """The model's size at each point, for both parts alike."""
        return local.predicted.view(self._parts, -1).norm(dim=0).repeat(self._parts)

    def _is_uneven(self, local: Local, variances: Tensor) -> bool:
        """Whether the points that decide the values are noisier than these ``variances``.

        The noise of a laser's frequency does that, on the flanks of a resonance.
        """
        if len(self._raw) < _FEWEST_TESTED or self._squares(local.predicted) < 2 * self._floor:
            return False
        weights = (local.inverse @ local.slopes).square()
        excess = weights @ (self._residuals(local).square() - variances)
        chance = (2 * self._widening * weights.square() @ variances.square()).sqrt()
        return bool((excess > _SURELY * chance).any())

    def _variances(self, local: Local) -> Tensor:
        variances = self._with_the_signal(local)
        if not self._is_uneven(local, variances):
            return variances
        squares = self._residuals(local).square().view(self._parts, 1, -1)
        return avg_pool1d(squares, 7, 1, 3, count_include_pad=False).flatten()

    def _with_the_signal(self, local: Local) -> Tensor:
        """Of the residuals, where they clearly follow the signal; otherwise 1."""
        squares, ones = self._residuals(local).square(), torch.ones_like(self._data)
        size = self._signal(local)
        size = size / size.max() + 1e-9
        if self._has_sigma or len(ones) < _FEWEST_TESTED or size.std() < 1e-6:
            return ones
        agreement = torch.corrcoef(torch.stack([size, squares]))[0, 1].nan_to_num()
        if agreement.abs() * (len(ones) / self._widening) ** 0.5 < _CLEARLY:
            return ones
        from scipy.optimize import nnls  # Late: it takes a while to import.

        powers = torch.arange(3) * (-1 if self._is_relative else 1)
        basis, variances = size[:, None] ** powers, ones
        for _ in range(3):
            factors = nnls((basis / variances[:, None]).numpy(), (squares / variances).numpy())[0]
            variances = (basis @ torch.from_numpy(factors)).clamp(min=1e-3)
        # Smooth residuals may be the model's fault, and then are small only where it was fitted.
        return variances.clamp(min=1) if self._widening > 1 else variances

    def _correlations(self, local: Local, lags: int) -> tuple[Tensor, float]:
        """Between residuals at each lag, without what fitting takes from them; and their error."""
        residuals, variances = self._residuals(local).view(self._parts, -1), self._variances(local)
        error = float(variances.norm() / variances.sum())
        if self._squares(local.predicted) < 2 * self._floor or not residuals.any():
            return residuals.new_zeros(lags), error  # Rounding, on data without noise.
        products = [(residuals[:, k:] * residuals[:, :-k]).sum() for k in range(1, lags + 1)]
        lagged = torch.stack(products) / residuals.square().sum()
        taken = (self._own_unknowns + local.fitted) / len(self._data)
        return lagged + ((1 + lagged.clamp(min=0)) * taken).minimum((1 - lagged) / 2), error

    def learn_noise(self, local: Local) -> bool:
        self._fitted, count = local.fitted, len(self._data)
        if not self._has_sigma and self._dof < 1:
            raise InputError("A spectrum has no more points than unknowns, so it needs sigma.")
        neighbours, error = self._correlations(local, 1)
        if count >= _FEWEST_TESTED and (found := float(neighbours)) > _CLEARLY * error:
            # Residuals far below a given sigma are not that noise, however smooth they are.
            share = min(2 * float(self._residuals(local).square().mean()), 1)
            self._correlation = found
            self._widening = max(share * min((1 + found) / (1 - found), count), 1)
        return not self._has_sigma or self._widening > 1

    def scatter(self, local: Local) -> Tensor:
        variances = self._with_the_signal(local)
        if not self._is_uneven(local, variances):
            return local.slopes * variances @ local.slopes.T
        # Each point's own pull, with what the fit has taken from its residual.
        taken = (local.inverse @ local.slopes * local.slopes).sum(0).clamp(0, 0.5)
        pulls = local.slopes * self._residuals(local) / (1 - taken)
        pulls = pulls.unflatten(1, (self._parts, -1)).sum(1)
        return pulls @ pulls.T

    def _overlap(self, local: Local) -> float:
        return 0

    def checks(self, local: Local) -> list[Check]:
        tests = [check._replace(overlap=self._overlap(local)) for check in self._tests(local)]
        return [*tests, self._strays(local)] if len(self._raw) >= _FEWEST_TESTED else tests

    def _strays(self, local: Local) -> Check:
        residuals, ones = self._data - local.predicted, torch.ones_like(self._data)
        signal = self._signal(local)
        least = self._unit(local.predicted) if self._has_sigma else 1e-6 * signal.max() * ones
        if self._is_relative:  # The cube root of an averaged power is about normal.
            residuals = (self._data / local.predicted) ** (1 / 3) - 1
            signal, least = ones, 1e-6 * ones
        parts = (each.numpy() for each in (residuals, signal.clamp(min=1e-9 * signal.max()), least))
        p_value, places, size = strays.among_points(*parts)
        shown, places = self._shown, sorted({place % len(self._raw) for place in places})
        what = (
            f"The value of {shown.rows.named(places)}, where the {shown.xlabel} is "
            f"{shown.x[places[0]]:.9g}, is {size:,.0f} deviations from its neighbours."
        )
        return strays.stray_check(
            p_value, f"{what}{self._blame(places[0])} {shown.rows.cure(places)}"
        )

    def _blame(self, place: int) -> str:
        return ""

    def shows_a_feature(self, local: Local) -> bool:
        """Beyond what a model finds in noise, when it may look at every point."""
        costs = self.cost(torch.stack([flat(self._featureless()), local.predicted]))
        return bool((costs[0] - costs[1]) * self._widening > 15 + 2 * math.log(len(self._raw)))

    def _tests(self, local: Local) -> list[Check]:
        count, squares = len(self._data), float(self._squares(local.predicted))
        if self._has_sigma:
            stretch = (1 + self._correlation**2) / (1 - self._correlation**2)
            spread = min(stretch, max(self._dof / 3, 1))
            return [Check(squares, count - self._own_unknowns - local.fitted, spread)]
        if count < _FEWEST_TESTED:
            return []
        lags = min(_LAGS, len(self._raw) // 5)
        correlations, error = self._correlations(local, lags)
        chi2 = float((correlations / error).square().sum())
        is_one_swing = count < 3 * self._widening  # Then it is hardly noise at all.
        is_small = self._missed(local) < _UNEXPLAINED / (10 if is_one_swing else 1)
        return [Check(chi2, lags, is_rough=is_small)]

    def _missed(self, local: Local) -> float:
        """The smooth part of the residuals' squares, over those that a flat model leaves."""
        unit = self._data if self._is_relative else 1
        models = local.predicted, flat(self._featureless())
        left, signal = (((self._data - model) / unit).square().sum() for model in models)
        smooth, rough = left * self._correlation, left * (1 - self._correlation)
        return float(smooth / (signal - rough + 1e-300).abs())

    def notes(self, local: Local) -> list[str]:
        notes = []
        whole = "each point" if self._is_relative else "the largest value"
        if not self._has_sigma:
            notes.append(
                f"Without sigma, the noise is taken from the residuals ({self._level(local):.2%} "
                f"of {whole}), and chi2 tests only whether they are independent."
            )
        variances = self._with_the_signal(local)
        if self._is_uneven(local, variances):
            notes.append(
                "The points that decide the values are the noisiest, as on the flanks of a laser "
                "sweep. So the errors come from each point's own residual."
            )
        elif variances.max() > 100 * variances.min() and not self._is_relative:
            notes.append(
                "The noise follows the signal, but all points have one weight. A sigma for each "
                "point, or one in dB for a file in dB, would give smaller errors."
            )
        if self._widening > 1:
            residuals = self._residuals(local).view(self._parts, -1)
            neighbours = torch.stack([residuals[:, 1:].flatten(), residuals[:, :-1].flatten()])
            seen = torch.corrcoef(neighbours)
            notes.append(
                f"Neighbouring residuals are correlated by {seen[0, 1]:.2f}, so the errors are "
                f"widened {math.sqrt(self._widening):.2g} times."
            )
        return notes

    def _level(self, local: Local) -> float:
        whole = local.predicted if self._is_relative else self._raw.abs().max()
        return float((self._noise(local.predicted) / whole).mean())

    def details(self, local: Local) -> dict[str, Any]:
        rms = float((self._data - local.predicted).square().mean().sqrt())
        return {"residual_rms": rms, "widening": math.sqrt(self._widening)}

    def _displayed(self, powers: Tensor) -> Tensor:
        reference = self._shown.reference
        return powers if reference is None else 10 * (powers / reference).log10()

    def panels(self, local: Local) -> list[Panel]:
        x, xlabel, ylabel, *_ = self._shown
        curves = map(self._displayed, (self._data, local.predicted))
        chunks = [each.chunk(self._parts) for each in (*curves, self._residuals(local))]
        names = [f"{ylabel}, real part", f"{ylabel}, imaginary part"]
        parts = zip(*chunks, [ylabel] if self._parts == 1 else names, strict=True)
        return [Panel(x, data, model, left, xlabel, name) for data, model, left, name in parts]


def flat(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1) if values.is_complex() else values


def time_step(circuit: Circuit) -> Tensor:
    """Of an ensemble, ``(members, 1)``: in seconds, or 1 for frequencies in cycles per step."""
    if TIME_STEP in circuit.setup.variables:
        return circuit.variable(TIME_STEP)[:, None]
    return circuit.errors.new_ones(len(circuit.errors), 1)
