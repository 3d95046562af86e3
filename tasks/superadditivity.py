"""Superadditivity."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.compiled.contract import shortcut
from qornn_torch.dynamics.periodic import spectrum
from qornn_torch.errors import InputError
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.preparation import vacuum
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.inputs import Window
from qornn_torch.plots.style import BLUE, GREY, RED
from qornn_torch.tasks import shortcuts, stability
from qornn_torch.tasks.task import Task
from qornn_torch.theory import capacity, stationary
from qornn_torch.training.layers import CircuitChoice

_MOST_CHANNEL_USES = 500
# The modulation has thousands of entries, and must move in smaller steps than the circuit.
_PATTERN_STEP = 0.1
_FINER = 16  # A pole near the circle can hide between the frequencies that training sees.


class Superadditivity(Task):
    """Superadditivity: make an entangled carrier that sends more bits through correlated noise.

    Args:
        memory_modes: Modes in the loops.
        mean_photons: Photons per channel use, for carrier and modulation together.
        correlation: Correlation phi between the noise of neighbouring uses, from 0 to below 1.
        snr: mean_photons over the noise's photon number.
        channel_uses: Uses of the channel that are taken together, or unlimited for the
            stationary rate.
        max_squeezing_db: The most that any squeezer of the circuit can give. Unset: no cap.
        restarts: Independent random starts, trained at once.
        circuit: symplectic (any circuit), reservoir (the baseline), orthogonal (no gain) or a
            setup's file.
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
    """

    name = "superadditivity"
    metric = "gain"
    default_updates = 500
    race_updates = 50
    race_finalists = 2
    labels: ClassVar = {
        "rate": "rate (bits per use)",
        "baseline_rate": "rate of the vacuum carrier",
        "squeezing_db": "squeezing (dB)",
    }

    # Of each restart.
    noise: Tensor
    photons: Tensor
    baseline_rate: Tensor

    def __init__(
        self,
        memory_modes: int = 1,
        mean_photons: float = 1.0,
        correlation: float = 0.7,
        snr: float = 3.0,
        channel_uses: int | Literal["unlimited"] = 30,
        max_squeezing_db: float | None = None,
        restarts: int = 4,
        circuit: CircuitChoice = "symplectic",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__(learning_rate)
        limits.require_number("mean_photons", mean_photons, 1e-4, 1e4)
        limits.require_number("correlation", correlation, 0, 1)
        limits.require_number("1 - correlation", 1 - correlation, 0, exclusive=True)
        limits.require_number("snr", snr, 0, exclusive=True)
        self._channel = (float(mean_photons), float(correlation), float(snr))
        self.channel_uses = channel_uses
        if channel_uses == "unlimited":
            limits.require_number("correlation", correlation, 0, stationary.MOST_CORRELATION)
        else:
            size = (
                5000 * limits.require_count("channel_uses", channel_uses, 1) ** 2 * max(restarts, 1)
            )
            limits.require_count("channel_uses", channel_uses, 1, _MOST_CHANNEL_USES, size)
        self.build_layer(
            circuit,
            1,
            memory_modes,
            restarts,
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
            max_squeezing_db=max_squeezing_db,
        )
        baseline = self._best_rate(free=False)
        if channel_uses != "unlimited":
            noise = capacity.noise_covariance(*self._channel, channel_uses)
            start = (baseline.pattern + 0.1 * identity_like(noise)) / _PATTERN_STEP
        elif self.layer.period == 1:
            noise = stationary.noise_spectrum(*self._channel, len(baseline.pattern))
            start = (baseline.pattern + noise.new_tensor([0.1, 0.1, 0, 0])) / _PATTERN_STEP
        else:
            raise InputError(
                "A setup with schedules is not stationary. Give channel_uses a number."
            )
        self.pattern = nn.Parameter(start.repeat(restarts, 1, 1))
        self.register_buffer("noise", noise.repeat(restarts, 1, 1))
        self.register_buffer("photons", noise.new_full((restarts,), mean_photons))
        self.register_buffer("baseline_rate", noise.new_full((restarts,), baseline.rate))

    def cost(self, batch: Any) -> Tensor:
        gain, spare, settles = self._gain(fine=False)
        # A carrier that alone passes the photon budget is steered back under it.
        return stability.steered(torch.log1p((-spare).clamp(min=0)) - gain, settles, self.layer)

    def score(self, batch: Any) -> Tensor:
        gain, spare, settles = self._gain(fine=True)
        return torch.where((spare > 0) & settles, gain, torch.nan)

    @shortcut(shortcuts.carrier, is_cost=False)
    def carrier(self) -> GaussianState:
        """The joint state of the first outputs."""
        series = vacuum(1, (int(self.channel_uses),), dtype=self.noise.dtype, device=self.device)
        return self.layer.joint_output(series)

    def _spare(self, cov: Tensor, mean: Tensor) -> Tensor:
        """The trace that a carrier leaves to the modulation."""
        return capacity.spare_variance(cov, self.photons) - mean.square().sum(-1)

    def _gain(self, fine: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Each restart's gain, the variance per use that it modulates, and whether it settles."""
        if self.channel_uses == "unlimited":
            return self._stationary_gain(_FINER if fine else 1)
        carrier, mean = self.carrier()
        spare = self._spare(carrier, mean)
        carrier = torch.where((spare > 0)[:, None, None], carrier, identity_like(carrier))
        rate = capacity.rate(
            carrier, self.noise, capacity.modulation(self.pattern, spare.clamp(min=0))
        )
        return (
            rate / self.baseline_rate,
            spare / self.channel_uses,
            torch.ones_like(spare, dtype=torch.bool),
        )

    def _stationary_gain(self, finer: int) -> tuple[Tensor, Tensor, Tensor]:
        pattern, (spare, settles) = stationary.refined(self.pattern, finer), self._steady_spare()
        frequencies = stationary.frequencies(pattern.shape[-2]).to(pattern)
        carrier = stationary.entries(spectrum(self.layer.looped(Window(0, 1)), frequencies))
        carrier = torch.where(
            (settles & (spare > 0))[:, None, None], carrier, carrier.new_tensor([1, 1, 0, 0])
        )
        noise = stationary.noise_spectrum(*self._channel, len(frequencies)).to(pattern)
        rate = stationary.rate(carrier, noise, stationary.modulation(pattern, spare.clamp(min=0)))
        return rate / self.baseline_rate, spare, settles

    def _steady_spare(self) -> tuple[Tensor, Tensor]:
        """From the exact steady state, so that no photons hide between two frequencies."""
        cov, mean = self.layer.steady_output(strict=False)
        settles = mean[:, 0].isfinite()
        cov, mean = (
            torch.where(settles[:, None, None], cov, 1),
            torch.where(settles[:, None], mean, 0),
        )
        return self._spare(cov, mean), settles

    def _best_rate(self, free: bool) -> capacity.Optimum:
        if self.channel_uses == "unlimited":
            return stationary.best_rate(*self._channel, free)
        return capacity.best_rate(*self._channel, self.channel_uses, free)

    def details(self, data: Any) -> dict[str, Any]:
        gain, spare, _ = map(float, self._gain(fine=True))
        baseline, bound = float(self.baseline_rate), self._best_rate(free=True).rate
        return {
            "value": gain,
            "bound": bound / baseline,
            "rate": gain * baseline,
            "baseline_rate": baseline,
            "bound_rate": bound,
            "carrier_photons": float(self.photons) - spare / 4,
            **stability.details(self.layer),
        }

    def extras(self) -> dict[str, Tensor]:
        if self.channel_uses == "unlimited":
            return {
                "modulation_spectrum": stationary.modulation(self.pattern, self._steady_spare()[0])[
                    0
                ]
            }
        return {"modulation": capacity.modulation(self.pattern, self._spare(*self.carrier()))[0]}

    def plot(self, ax: Any, summary: dict[str, Any]) -> None:
        carriers = {
            "vacuum": "baseline_rate",
            "this circuit": "rate",
            "best possible": "bound_rate",
        }
        rates = [summary[key] for key in carriers.values()]
        ax.bar_label(ax.bar(list(carriers), rates, color=[GREY, BLUE, RED]), fmt="%.4f")
        ax.margins(y=0.1)
        ax.set(xlabel="carrier", ylabel="bits per channel use", title="Rate")

    def _polishing_effort(self) -> tuple[int, float]:
        return (1000, 1e-7) if self.channel_uses == "unlimited" else (300, 1e-6)

    def _restart_bytes(self, io_modes: int, modes: int) -> int:
        if (uses := self.channel_uses) == "unlimited":
            return 500 * _FINER * stationary.points_for(self._channel[1]) * modes**2
        return super()._restart_bytes(io_modes, modes) + 5000 * uses**2 + 400 * uses * modes**2
