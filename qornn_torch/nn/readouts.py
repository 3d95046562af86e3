"""From states back to classical features."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from qornn_torch.detectors.photons import photon_covariance
from qornn_torch.dynamics.joint import noise_root
from qornn_torch.gaussian.measures import mean_photons
from qornn_torch.gaussian.state import StateLike, as_state
from qornn_torch.limits import require_count
from qornn_torch.nn.configured import Configured
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.tensors import as_tensor, plain_number


class Readout(nn.Module, ABC):
    """A measurement of a circuit's outputs."""

    @abstractmethod
    def features(self, modes: int) -> int:
        """How many numbers it gives for each step of ``modes`` modes."""

    def measure(self, circuit: Recurrent, series: StateLike, **options: Any) -> Tensor:
        """Send ``series`` through ``circuit`` and read it out, shape ``(..., steps, features)``."""
        return self(circuit.run(series, **options)[0])


class MomentReadout(Readout):
    """The 2n quadrature means, then the covariance's upper triangle row by row.

    For n modes that is ``2n + n (2n + 1)`` features. They are exact, with no measurement noise.
    """

    def features(self, modes: int) -> int:
        return 2 * modes + modes * (2 * modes + 1)

    def forward(self, state: StateLike) -> Tensor:
        cov, mean = as_state(state)
        rows, columns = torch.triu_indices(cov.shape[-1], cov.shape[-1], device=cov.device)
        return torch.cat([mean, cov[..., rows, columns]], dim=-1)


class PhotonReadout(Readout):
    """The mean photon number of each mode, or with ``shots`` its average over that many runs.

    The counting noise is normal and differentiable, with the exact covariance between the modes of
    one step. It is drawn anew for each step, and suits averages over many photons.
    """

    shots: int | None = None

    def __init__(self, shots: int | None = None) -> None:
        super().__init__()
        self.shots = None if shots is None else require_count("shots", shots, 1)

    def features(self, modes: int) -> int:
        return modes

    def forward(self, state: StateLike) -> Tensor:
        means = mean_photons(state)
        if self.shots is None:
            return means
        root = noise_root(photon_covariance(state) / self.shots)
        return means + (root * torch.randn_like(means).unsqueeze(-2)).sum(-1)

    def extra_repr(self) -> str:
        return "" if self.shots is None else f"shots={self.shots}"


class HomodyneReadout(Readout, Configured):
    """One quadrature of each mode, with the shot noise of ``shots`` runs; see ``homodyne``.

    Per-step states lack the correlations that the noise has, so this readout is called with the
    circuit and its input: ``readout(circuit, series)``.

    Args:
        angle: It measures ``x cos(angle) + p sin(angle)``.
        shots: The runs that are averaged. None gives the mean, without noise.
    """

    defaults: ClassVar = {"angle": 0}

    def __init__(self, angle: float = 0.0, shots: int | None = 1) -> None:
        super().__init__()
        self.angle, self.shots = plain_number(angle), plain_number(shots)
        self.constructed()

    def features(self, modes: int) -> int:
        return modes

    def forward(self, circuit: Recurrent, series: StateLike, **options: Any) -> Tensor:
        angle = as_tensor(self.angle, circuit.like().dtype)
        if angle.shape == (circuit.io_modes,):  # One a wire, however long a series happens to be.
            angle = angle.unsqueeze(0)
        return circuit.homodyne(series, angle, self.shots, **options)

    def measure(self, circuit: Recurrent, series: StateLike, **options: Any) -> Tensor:
        return self(circuit, series, **options)

    def extra_repr(self) -> str:
        return f"angle={self.angle}, shots={self.shots}"
