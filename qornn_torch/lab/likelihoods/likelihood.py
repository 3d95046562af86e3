"""What a fit needs to know of one record, once that is reduced to its statistics."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from torch import Tensor

from qornn_torch.optics.circuit import Circuit
from qornn_torch.text.units import UNITS, suited_to

Aim = Callable[[Circuit], Tensor]
"""Numbers for each member of an ensemble, which are near 0 in units of 1 where it is met."""


class Check(NamedTuple):
    """A test of the model. Correlated residuals stretch the distribution of chi2 by ``spread``.

    One that ``is_rough`` fails for noise that is correlated, as well as for a model that is a
    little off. One that ``is_extra`` counts for the verdict, but is no part of the total chi2.
    """

    chi2: float
    dof: float
    spread: float = 1.0
    is_rough: bool = False
    is_extra: bool = False
    overlap: float = 0.0  # The sum of its correlations with the chi2 of other records.
    weight: float = 1.0  # Of an extra one, in the rate at which all reject a true model.
    fault: str = ""  # What an extra one finds if it fails, in a few words,
    advice: str = ""  # and in a note.

    @property
    def p_value(self) -> float:
        if self.dof < 0.5:
            return math.nan
        return float(chdtrc(self.dof / self.spread, self.chi2 / self.spread))

    @staticmethod
    def extra(p_value: float, fault: str, advice: str = "", weight: float = 1.0) -> "Check":
        chi2 = -2 * math.log(min(max(p_value, 1e-300), 1))
        return Check(chi2, 2, is_extra=True, weight=weight, fault=fault, advice=advice)


def among(p_values: Any, weights: Any = 1.0) -> np.ndarray:
    """Each p-value, allowing for all the others: the least is uniform if they are independent."""
    p, weights = np.broadcast_arrays(np.nan_to_num(p_values, nan=1), np.asarray(weights, float))
    return -np.expm1(np.log1p(-p.clip(max=1 - 1e-16)) * weights.sum() / weights)


class Panel(NamedTuple):
    """Data and model against ``x``, and the residuals in standard deviations."""

    x: Tensor
    data: Tensor
    model: Tensor
    residuals: Tensor | None
    xlabel: str
    ylabel: str
    is_log: bool = False
    ticks: Sequence[str] = ()
    title: str = ""  # Of a panel that is not the record's main one.
    legend: tuple[str, str] = ("data", "model")


def frequency_axis(frequencies: Tensor, in_hertz: bool) -> tuple[Tensor, str]:
    """A panel's ``x`` and its label, with the prefix that suits them."""
    if not in_hertz:
        return frequencies, "frequency (cycles per step)"
    unit = suited_to(float(frequencies.abs().max()), UNITS["hz"])
    return frequencies / unit.size, f"frequency ({unit.name})"


class Local(NamedTuple):
    """A record at the best values. ``slopes`` are whitened, with a row for each unknown.

    ``inverse`` is that of all records' information, and ``fitted`` this one's share of unknowns.
    ``others`` is the ``scatter`` of all other records and the priors, once it is known, and
    ``sharers`` how many of them were measured against the same traces.
    """

    predicted: Tensor
    slopes: Tensor
    inverse: Tensor
    fitted: float
    others: Tensor | None = None
    sharers: float = 0.0
    circuit: Any = None  # With those values, as an ensemble of one.
    nuisances: Any = None


class Shared(NamedTuple):
    """Sources of noise that other records may have too. Each has a name, and a column of pulls."""

    names: np.ndarray
    pulls: Tensor


class Likelihood(ABC):
    """Predictions are real, with a row for each set of values."""

    work: int
    """About how many numbers one prediction handles."""
    nuisances: Sequence[tuple[Hashable, float]] = ()
    """Unknowns of its own that are 0 within a deviation. Records share those of one key."""
    remarks: Sequence[str] = ()
    """Notes that need no fit."""

    @abstractmethod
    def predict(self, circuit: Circuit, nuisances: Tensor) -> Tensor: ...

    @abstractmethod
    def cost(self, predicted: Tensor) -> Tensor:
        """Minus twice the log-likelihood, but for a constant."""

    @abstractmethod
    def whitened(self, predicted: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """``changes`` of a prediction, ``(rows, unknowns, ...)``, and the data's distance from it.

        Both are in units of the noise, so the products of the first are Fisher's information.
        """

    @abstractmethod
    def checks(self, local: Local) -> list[Check]: ...

    @abstractmethod
    def panels(self, local: Local) -> list[Panel]: ...

    def abridged(self) -> "Likelihood":
        """One that is cheap enough to search with."""
        return self

    def landmarks(self) -> Aim | None:
        """What can be read off the data without a fit, for the search to start from."""
        return None

    def mirrors(self, circuit: Circuit) -> list[Aim]:
        """Other devices that would give the same record as this one."""
        return []

    def choose_form(self, local: Local) -> bool:
        """Settle what a fit must show before its noise is known. Whether the cost changed."""
        return False

    def learn_noise(self, local: Local) -> bool:
        """Take from a first fit what the data say of their noise. Whether that changed the cost."""
        return False

    def scatter(self, local: Local) -> Tensor:
        """The covariance of its pull on the unknowns: the information, if the cost is exact."""
        return local.slopes @ local.slopes.T

    def shared(self, local: Local) -> list[Shared]:
        """The noise that ``scatter`` leaves out."""
        return []

    def notes(self, local: Local) -> list[str]:
        return []

    def details(self, local: Local) -> dict[str, Any]:
        """Entries for the result's file."""
        return {}
