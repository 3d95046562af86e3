"""Superadditivity."""

from typing import Any

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.measures import squeezing_db
from qornn_torch.gaussian.preparation import vacuum
from qornn_torch.nn.qornn import CircuitKind
from qornn_torch.tasks import capacity
from qornn_torch.tasks.ensemble import EnsembleTask

_MOST_CHANNEL_USES = 500
# The modulation has thousands of entries, and must move in smaller steps than the circuit.
_PATTERN_STEP = 0.1


class Superadditivity(EnsembleTask):
    """Superadditivity: make an entangled carrier that sends more bits through correlated noise.

    Args:
        memory_modes: Modes in the loops.
        mean_photons: Photons per channel use, for carrier and modulation together.
        correlation: Correlation phi between the noise of neighbouring uses, from 0 to below 1.
        snr: mean_photons over the noise's photon number.
        channel_uses: Uses of the channel that are taken together.
        max_squeezing_db: The most that any squeezer of the circuit can give. Unset: no cap.
        restarts: Independent random starts, trained at once.
        circuit: symplectic (any circuit), reservoir (the baseline) or orthogonal (no gain).
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
    """

    name = "superadditivity"
    metric = "gain"
    default_updates = 500

    # Of each member, so that tasks with different channels can be stacked.
    noise: Tensor
    photons: Tensor
    baseline_rate: Tensor

    def __init__(
        self,
        memory_modes: int = 1,
        mean_photons: float = 1.0,
        correlation: float = 0.7,
        snr: float = 3.0,
        channel_uses: int = 30,
        max_squeezing_db: float | None = None,
        restarts: int = 4,
        circuit: CircuitKind = "symplectic",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(logger=False)
        limits.require_number("mean_photons", mean_photons, 1e-4, 1e4)
        limits.require_number("correlation", correlation, 0, 1)
        limits.require_number("1 - correlation", 1 - correlation, 0, exclusive=True)
        limits.require_number("snr", snr, 0, exclusive=True)
        limits.require_count("channel_uses", channel_uses, 1)
        size = 5000 * channel_uses**2 * max(restarts, 1)
        limits.require_count("channel_uses", channel_uses, 1, _MOST_CHANNEL_USES, size)
        self._channel = (mean_photons, correlation, snr, channel_uses)
        self.channel_uses = channel_uses
        self.build_layer(
            1,
            memory_modes,
            restarts,
            variants=1,
            circuit=circuit,
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
            max_squeezing_db=max_squeezing_db,
        )
        noise = capacity.noise_covariance(*self._channel)
        baseline = capacity.best_rate(*self._channel, False)
        start = (baseline.pattern + 0.1 * identity_like(noise)) / _PATTERN_STEP
        self.pattern = nn.Parameter(start.repeat(restarts, 1, 1))
        self.register_buffer("noise", noise.repeat(restarts, 1, 1))
        self.register_buffer("photons", noise.new_full((restarts,), mean_photons))
        self.register_buffer("baseline_rate", noise.new_full((restarts,), baseline.rate))

    def member_bytes(self, io_modes: int, modes: int) -> int:
        uses = self.channel_uses
        return super().member_bytes(io_modes, modes) + 5000 * uses**2 + 400 * uses * modes**2

    def carrier(self) -> Tensor:
        """The joint covariance of the first ``channel_uses`` outputs."""
        series = vacuum(1, (self.channel_uses,), dtype=self.noise.dtype, device=self.device)
        return self.layer.joint_output(series).cov

    def _gain_and_spare(self) -> tuple[Tensor, Tensor]:
        carrier = self.carrier()
        spare = capacity.spare_variance(carrier, self.photons)
        affordable = (spare > 0)[:, None, None]
        carrier = torch.where(affordable, carrier, identity_like(carrier))
        modulation = capacity.modulation(self.pattern, spare.clamp(min=0))
        return capacity.rate(carrier, self.noise, modulation) / self.baseline_rate, spare

    def cost(self, batch: Any) -> Tensor:
        gain, spare = self._gain_and_spare()
        # A carrier that alone passes the photon budget is steered back under it.
        return torch.log1p((-spare).clamp(min=0) / self.channel_uses) - gain

    def score(self, batch: Any) -> Tensor:
        gain, spare = self._gain_and_spare()
        return torch.where(spare > 0, gain, torch.nan)

    def describe(self, data: SeriesData | None) -> dict[str, Any]:
        gain, spare = map(float, self._gain_and_spare())
        baseline, bound = float(self.baseline_rate), capacity.best_rate(*self._channel, True).rate
        return {
            "value": gain,
            "bound": bound / baseline,
            "rate": gain * baseline,
            "baseline_rate": baseline,
            "bound_rate": bound,
            "carrier_photons": float(self.photons) - spare / (4 * self.channel_uses),
            "squeezing_db": float(squeezing_db(self.layer.matrix).max()),
            "spectral_radius": float(self.layer.spectral_radius()),
        }

    def extras(self) -> dict[str, Tensor]:
        spare = capacity.spare_variance(self.carrier(), self.photons)
        return {"modulation": capacity.modulation(self.pattern, spare)[0]}
