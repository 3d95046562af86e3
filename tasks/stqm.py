"""Short-term quantum memory."""

from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.nn.qornn import CircuitKind
from qornn_torch.tasks.recall import RecallTask

_HORIZON = 10
_WANTED_WEIGHT, _STRAY_WEIGHT = 5.0, 0.5


class STQM(RecallTask):
    """Short-term quantum memory: give back each input state a fixed number of steps later.

    Args:
        io_modes: Modes of each input state.
        memory_modes: Modes in the loops. Fidelity 1 takes io_modes times delay of them.
        delay: Steps between a state's entering and its leaving.
        restarts: Independent random starts, trained at once.
        circuit: orthogonal (no squeezers), symplectic (any circuit) or reservoir (the baseline).
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
        warmup: Steps at the start of each series that are not scored.
    """

    name = "stqm"
    default_updates = 1000

    def __init__(
        self,
        io_modes: int = 1,
        memory_modes: int = 1,
        delay: int = 1,
        restarts: int = 100,
        circuit: CircuitKind = "orthogonal",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
        warmup: int = 10,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(logger=False)
        limits.require_count("delay", delay, 0, limits.MAX_DELAY)
        limits.require_count("warmup", warmup, 0)
        self.warmup, self._taps = warmup, max(_HORIZON, delay) + 1
        self.build_layer(
            io_modes,
            memory_modes,
            restarts,
            variants=1,
            circuit=circuit,
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
        )
        self.register_buffer("delay", torch.full((restarts,), delay))

    def member_bytes(self, io_modes: int, modes: int) -> int:
        return super().member_bytes(io_modes, modes) + 300 * self._taps * io_modes * modes

    def cost(self, batch: Any) -> Tensor:
        """The distance of the impulse response from a pure delay. It needs no states."""
        response = self.layer.impulse_response(self._taps)
        wanted = torch.arange(self._taps, device=self.device) == self.delay.unsqueeze(-1)
        error = response - wanted[..., None, None] * identity_like(response)
        weights = torch.where(wanted, _WANTED_WEIGHT, _STRAY_WEIGHT)
        return (weights * torch.linalg.vector_norm(error.flatten(-2), dim=-1)).sum(-1)
