"""A flaw of an instrument: a number, or a variable of the setup that is fitted with the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from qornn_torch.errors import InputError
from qornn_torch.optics.checking import about, checked_setting
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.formulas import Dimension
from qornn_torch.optics.quantities import Quantity
from qornn_torch.optics.settings import Fixed, Formula
from qornn_torch.optics.variables import Variables
from qornn_torch.tensors import plain

_ANY = Quantity(kind="any")
# What each takes beside a plain number, and its range.
_KINDS = {
    "jitter": (Dimension(0, "angle"), 0, math.pi / 2),
    "dark": (Dimension(0, "ratio"), 0, math.inf),
    "delay": (Dimension(1), -math.inf, math.inf),
    "dispersion": (Dimension(-1), -math.inf, math.inf),
}


class Flaw:
    """Numbers may have a unit, and variables may stand in a formula, as in a part's settings."""

    def __init__(self, name: str, given: Any) -> None:
        self.name, setting = name, checked_setting(plain(given), name, _ANY)
        if isinstance(setting, Formula) and len(setting.texts) == 1:
            self.text, self.number = setting.texts[0], None
        elif type(setting) is Fixed and not (setting.error or isinstance(setting.value, list)):
            self.text, self.number = str(plain(given)), float(setting.value)
            self._require(Dimension.of(setting.scale.unit) if setting.scale else Dimension())
            self._require_range(self.number)
        else:
            raise InputError(f"{name} must be a number or a variable's name, not {given!r:.40}.")

    @staticmethod
    def of(name: str, given: Any) -> "Flaw | None":
        flaw = None if given is None else Flaw(name, given)
        return None if flaw is None or flaw.number == 0 else flaw

    def _require(self, dimension: Dimension) -> None:
        if dimension not in (Dimension(), wanted := _KINDS[self.name][0]):
            takes = "a plain number" if self.name == "dark" else wanted
            raise InputError(f"{self.name} must be {takes}, but {self.text:.40} is {dimension}.")

    def _require_range(self, value: float) -> None:
        _, low, high = _KINDS[self.name]
        if not low <= value <= high:
            units = " Without a unit it is in radians." * (self.name == "jitter")
            raise InputError(f"{self.name} is {value:g}, but must be {low:g} to {high:.3g}.{units}")

    def require_suited(self, circuit: Circuit) -> None:
        if self.number is not None:
            return
        variables, (_, low, _) = circuit.setup.variables, _KINDS[self.name]
        with about(self.name):
            self._require(variables.dimension_of(self.text))
            if any(circuit.variable(name).ndim for name in self.sources(variables)):
                raise InputError("it must not change from step to step.")
            if low == 0:
                variables._require_range(self.text, _ANY._replace(low=0), variables._sampler())

    def sources(self, variables: Variables) -> set[str]:
        return variables.sources(Formula(self.text)) if self.number is None else set()

    def at(self, circuit: Circuit) -> Tensor:
        """For each member of an ensemble, in radians, seconds, Hz or counts."""
        like = torch.zeros(circuit.ensemble or 1, dtype=torch.float64)
        if self.number is not None:
            return like + self.number
        value = circuit.setup.variables.evaluated(self.text, _ANY, circuit.variable, like)
        return (like + value).clamp(min=_KINDS[self.name][1])


def jitter_share(jitter: Flaw, circuit: Circuit) -> Tensor:
    """The mean square of the sine of a normal phase: the share of the other quadrature."""
    return -(-2 * jitter.at(circuit) ** 2).expm1() / 2
