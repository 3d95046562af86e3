"""What all records share."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from qornn_torch.errors import InputError, ShapeError
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Likelihood, Panel
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.optics.checking import checked_setting
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.quantities import Quantity
from qornn_torch.optics.settings import Fixed
from qornn_torch.tensors import as_tensor


class Record(ABC):
    """Data from one instrument. ``reading`` says what it holds, and how its file was understood."""

    kind: ClassVar[str]
    title: str
    reading: str
    rows = Rows()

    def __init__(self, variables: Mapping[str, Any] | None) -> None:
        if not isinstance(variables, Mapping | None):
            raise InputError(
                f"variables must be a mapping, as in {{pump: 0.3}}, not {variables!r:.40}."
            )
        self.variables = dict(variables or {})

    @abstractmethod
    def likelihood(self, circuit: Circuit) -> Likelihood:
        """Its statistics, once it is known to suit ``circuit``."""

    @abstractmethod
    def _arrays(self) -> list[Any]:
        """Its data."""

    @abstractmethod
    def flaws(self) -> Sequence[Flaw | None]:
        """Those of its instrument."""

    def notes(self) -> list[str]:
        """Those that need no fit."""
        return []

    def panels(self) -> list[Panel]:
        return []

    def fingerprint(self) -> bytes:
        digest = hashlib.sha1(repr((self.kind, self.variables)).encode(), usedforsecurity=False)
        for array in map(np.asarray, self._arrays()):
            digest.update(np.ascontiguousarray(array[:: len(array) // 5000 + 1]).tobytes())
        return digest.digest()

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self.reading}"


def finite(name: str, given: Any) -> Tensor:
    """A copy in float64. A NaN or a masked entry is refused with its place."""
    if np.ma.is_masked(given):
        given = np.ma.filled(given.astype(np.result_type(given, float)), np.nan)
    values = as_tensor(given, torch.float64, "cpu").detach().clone()
    if not values.sum().isfinite() and len(bad := (~values.isfinite()).nonzero()):
        place = f"[{', '.join(map(str, bad[0].tolist()))}]" * bool(values.ndim)
        raise InputError(f"{name}{place} is {values[*bad[0]].item()}. A record can have no gap.")
    return values


def real(name: str, given: Any) -> Tensor:
    if (values := finite(name, given)).is_complex():
        raise InputError(f"{name} must be real, not complex.")
    return values


def angles(given: Any) -> Tensor:
    """Radians, or text with a unit."""
    if isinstance(given, str) or (isinstance(given, list | tuple) and str in map(type, given)):
        if type(setting := checked_setting(given, "angle", Quantity(kind="angle"))) is not Fixed:
            raise InputError("angle must be a number. To fit it, add a phase shifter to the setup.")
        given = setting.value
    elif isinstance(given, int | float | np.number):
        checked_setting(given, "angle", Quantity(kind="angle"))  # It warns of degrees.
    elif (values := real("angle", given)).numel() and (values == values.round()).all():
        checked_setting(float(values.abs().max()), "angle", Quantity(kind="angle"))
    return real("angle", given)


def checked_controls(controls: Tensor | None, circuit: Circuit, steps: int) -> Tensor | None:
    if controls is None and not circuit.control_columns:
        return None
    if not circuit.control_columns:
        raise InputError("it has controls, but no setting of the setup follows one.")
    wanted = (steps, circuit.control_columns)
    controls = controls[:, None] if controls is not None and controls.ndim == 1 else controls
    if controls is None or controls.shape != wanted:
        found = "none" if controls is None else tuple(controls.shape)
        raise ShapeError(f"the setup needs controls of shape {wanted}, but it has {found}.")
    return controls
