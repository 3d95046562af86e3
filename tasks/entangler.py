"""The entangler."""

import math
from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.dynamics.joint import joint_output, steady_output
from qornn_torch.dynamics.steady import spectral_radius, steady_memory
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.gaussian.measures import log_negativity, mean_photons, squeezing_db
from qornn_torch.gaussian.preparation import vacuum
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.qornn import CircuitKind
from qornn_torch.tasks.ensemble import EnsembleTask

# No stationary Gaussian chain has more (Wolf, Verstraete and Cirac, quant-ph/0307060).
CHAIN_LIMIT = math.log(math.pi / 2)


class Entangler(EnsembleTask):
    """Entangler: from vacuum, make outputs that are entangled with those some steps later.

    Args:
        memory_modes: Modes in the loops.
        spacing: Steps between the two outputs.
        transient: Train on the outputs after this many steps, as the paper does with 10.
            Unset: train on the steady state. The reported value is the steady one either way.
        max_squeezing_db: The most that any squeezer of the circuit can give. Unset: no cap.
        restarts: Independent random starts, trained at once.
        circuit: symplectic (any circuit), reservoir (the baseline) or orthogonal (gives 0).
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
    """

    name = "entangler"
    metric = "log_negativity"
    default_updates = 1000

    spacing: Tensor  # Of each member.

    def __init__(
        self,
        memory_modes: int = 1,
        spacing: int = 1,
        transient: int | None = None,
        max_squeezing_db: float | None = None,
        restarts: int = 100,
        circuit: CircuitKind = "symplectic",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.02,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(logger=False)
        limits.require_count("spacing", spacing, 1, limits.MAX_DELAY)
        limits.require_count("transient", transient or 0, 0, limits.MAX_DELAY)
        self.transient, self._steps = transient, spacing + (transient or 0)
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
        self.register_buffer("spacing", torch.full((restarts,), spacing))

    def member_bytes(self, io_modes: int, modes: int) -> int:
        per_step = 200 * modes * (1 if self.transient is None else modes)
        return super().member_bytes(io_modes, modes) + self._steps * per_step

    def pairs(self, system: StateSpace, transient: int | None) -> tuple[GaussianState, Tensor]:
        """Each member's two outputs, or vacuum if it has no steady state; and which have one."""
        spacings, position = self.spacing.unique(return_inverse=True)
        steps = [0, *spacings.tolist()]
        if transient is None:
            (cov, _), settles = steady_output(system, steps)
        else:
            steps = [transient + step for step in steps]
            series = vacuum(1, (steps[-1] + 1,), dtype=system.A.dtype, device=self.device)
            cov, _ = joint_output(system, series, steps, system.vacuum_memory())
            with torch.no_grad():
                _, settles = steady_memory(system)
        if len(spacings) > 1:  # Stacked tasks differ in which two of the outputs they want.
            modes = torch.stack([torch.zeros_like(position), position + 1], dim=-1)
            kept = torch.cat([modes, modes + len(steps)], dim=-1)
            cov = cov.take_along_dim(kept[:, :, None], -2).take_along_dim(kept[:, None, :], -1)
        cov = torch.where(settles[:, None, None], cov, identity_like(cov))
        return GaussianState(cov, cov.new_zeros(cov.shape[:-1])), settles

    def cost(self, batch: Any) -> Tensor:
        system = self.layer.system()
        pairs, settles = self.pairs(system, self.transient)
        cost = -log_negativity(pairs, clip=False)
        if settles.all():
            return cost
        # These have no negativity to follow, so they are steered back to a loop that fades.
        radius = spectral_radius(system.map(lambda part: part[~settles]))
        return cost.masked_scatter(~settles, radius.log())

    def score(self, batch: Any) -> Tensor:
        pairs, settles = self.pairs(self.layer.system(), self.transient)
        return torch.where(settles, log_negativity(pairs), torch.nan)

    def describe(self, data: SeriesData | None) -> dict[str, Any]:
        pair = self.layer.steady_output([0, int(self.spacing)])
        value = float(log_negativity(pair))
        transient = None if self.transient is None else float(self.score(None))
        return {
            "value": value,
            "bound": CHAIN_LIMIT,
            "steady_log_negativity": value,
            "transient_log_negativity": transient,
            "squeezing_db": float(squeezing_db(self.layer.matrix).max()),
            "mean_photons": float(mean_photons(pair)[0, 0]),
            "spectral_radius": float(self.layer.spectral_radius()),
        }
