"""From states back to classical features."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from qornn_torch.gaussian.measures import mean_photons
from qornn_torch.gaussian.state import StateLike, as_state
from qornn_torch.nn.recurrent import Recurrent


class Readout(nn.Module, ABC):
    """A measurement of a circuit's outputs."""

    @abstractmethod
    def features(self, modes: int) -> int:
        """How many numbers it gives for each step of ``modes`` modes."""

    def measure(self, circuit: Recurrent, series: StateLike) -> Tensor:
        """Send ``series`` through ``circuit`` and read it out, shape ``(..., steps, features)``."""
        return self(circuit.run(series)[0])


class MomentReadout(Readout):
    """The 2n quadrature means, then the covariance's upper triangle row by row."""

    def features(self, modes: int) -> int:
        return 2 * modes + modes * (2 * modes + 1)

    def forward(self, state: StateLike) -> Tensor:
        cov, mean = as_state(state)
        rows, columns = torch.triu_indices(cov.shape[-1], cov.shape[-1], device=cov.device)
        return torch.cat([mean, cov[..., rows, columns]], dim=-1)


class PhotonReadout(Readout):
    """The mean photon number of each mode."""

    def features(self, modes: int) -> int:
        return modes

    def forward(self, state: StateLike) -> Tensor:
        return mean_photons(state)


class HomodyneReadout(Readout):
    """One quadrature of each mode, with the shot noise of ``shots`` runs; see ``homodyne``.

    Per-step states lack the correlations that the noise has, so this readout is called with the
    circuit and its input: ``readout(circuit, series)``.
    """

    def __init__(self, angle: float = 0.0, shots: int | None = 1) -> None:
        super().__init__()
        self.angle, self.shots = angle, shots

    def features(self, modes: int) -> int:
        return modes

    def forward(self, circuit: Recurrent, series: StateLike) -> Tensor:
        return circuit.homodyne(series, self.angle, self.shots)

    def measure(self, circuit: Recurrent, series: StateLike) -> Tensor:
        return self(circuit, series)

    def extra_repr(self) -> str:
        return f"angle={self.angle}, shots={self.shots}"
