"""Short-term quantum memory."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from qornn_torch import limits, plots
from qornn_torch.compiled.contract import shortcut
from qornn_torch.gaussian.conventions import identity_like
from qornn_torch.tasks import shortcuts
from qornn_torch.tasks.recall import RecallTask, responses_of
from qornn_torch.training.layers import CircuitChoice, resolved

_HORIZON = 10
_WANTED_WEIGHT, _STRAY_WEIGHT = 5.0, 0.5


class STQM(RecallTask):
    """Short-term quantum memory: give back each input state a fixed number of steps later.

    Args:
        io_modes: Modes of each input state.
        memory_modes: Modes in the loops. Fidelity 1 takes io_modes times delay of them.
        delay: Steps between a state's entering and its leaving.
        restarts: Independent random starts, trained at once.
        circuit: orthogonal (no squeezers), symplectic (any circuit), chain (single loops in
            series), reservoir (the baseline) or a setup's file.
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
        warmup: Steps at the start of each series that are not scored.
    """

    name = "stqm"
    race_finalists = 8
    labels: ClassVar = {"delay": "delay"}

    def __init__(
        self,
        io_modes: int = 1,
        memory_modes: int = 1,
        delay: int = 1,
        restarts: int = 100,
        circuit: CircuitChoice = "orthogonal",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
        warmup: int = 10,
    ) -> None:
        super().__init__(learning_rate)
        limits.require_count("delay", delay, 0, limits.MAX_DELAY)
        self.warmup, self._taps = limits.require_count("warmup", warmup, 0), _HORIZON + delay
        circuit = resolved(circuit)
        self.build_layer(
            circuit,
            circuit["io_modes"] if isinstance(circuit, dict) and io_modes == 1 else io_modes,
            memory_modes,
            restarts,
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
        )
        self.register_buffer("delay", torch.full((restarts,), delay))

    @shortcut(shortcuts.distances, "distance")
    def cost(self, batch: Any) -> Tensor:
        """The distance of the impulse response from a pure delay. It needs no states."""
        wanted = self.wanted_response()
        return self.distance(responses_of(self.layer, wanted.shape[-1]), wanted).mean(0)

    def wanted_response(self) -> Tensor:
        """For each restart, a 1 at its delay and a 0 at each other step."""
        steps = torch.arange(max(_HORIZON, int(self.delay.max())) + 1, device=self.device)
        return (steps == self.delay.unsqueeze(-1)).to(self.layer.like())

    @staticmethod
    def distance(response: Tensor, wanted: Tensor) -> Tensor:
        errors = response - wanted[..., None, None] * identity_like(response)
        squares = errors.square().sum((-2, -1))
        norms = torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())
        return ((_STRAY_WEIGHT + (_WANTED_WEIGHT - _STRAY_WEIGHT) * wanted) * norms).sum(-1)

    def plot(self, ax: Any, summary: dict[str, Any]) -> None:
        plots.impulse_response(self.layer, ax, length=summary["delay"] + 9)
        ax.set_title(f"Impulse response (delay {summary['delay']})")

    def _restart_bytes(self, io_modes: int, modes: int) -> int:
        return super()._restart_bytes(io_modes, modes) + 300 * self._taps * io_modes * modes
