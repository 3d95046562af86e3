"""The QORNN as a cell (one step a call) and as a layer (a series a call)."""

from typing import Any, Literal, Self, TypeAlias, get_args

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.dynamics.system import StateSpace, from_circuit, with_loop_loss
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.gaussian.checks import check_symplectic, is_passive
from qornn_torch.gaussian.state import GaussianState, StateLike
from qornn_torch.nn.orthogonal import Orthogonal
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.nn.reservoir import Reservoir
from qornn_torch.nn.symplectic import Symplectic
from qornn_torch.precision import full_precision
from qornn_torch.tensors import Device

CircuitKind: TypeAlias = Literal["orthogonal", "symplectic", "reservoir"]


class LoopedCircuit(Recurrent):
    """A trainable circuit whose last ``memory_modes`` modes are looped back.

    Args:
        io_modes: Modes that enter and leave at each step.
        memory_modes: Modes that stay in the loops.
        circuit: ``"orthogonal"`` (no squeezers), ``"symplectic"`` (any circuit) or
            ``"reservoir"`` (the oscillator-network baseline).
        ensemble: Run this many independent circuits on the same input.
        loop_efficiency: The share of its light that the memory keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        displacement: Add a trainable displacement of all modes after the circuit.
        max_squeezing_db: The most that any squeezer of a symplectic circuit can give.
    """

    def __init__(
        self,
        io_modes: int,
        memory_modes: int,
        circuit: CircuitKind = "orthogonal",
        *,
        ensemble: int | None = None,
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        displacement: bool = False,
        max_squeezing_db: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        limits.require_count("io_modes", io_modes, 1)
        limits.require_count("memory_modes", memory_modes, 0)
        limits.require_count("ensemble", 1 if ensemble is None else ensemble, 1)
        modes, members = io_modes + memory_modes, ensemble or 1
        size = 200 * members * modes**2
        limits.require_count("io_modes + memory_modes", modes, 1, limits.MAX_MODES, size)
        limits.require_count("ensemble", members, 1, limits.MAX_MEMBERS, size)
        limits.require_memory(size, f"{members:,} circuits of {modes:,} modes")
        limits.require_number("loop_efficiency", loop_efficiency, 0, 1)
        limits.require_number("loop_thermal_photons", loop_thermal_photons, 0)
        if circuit not in get_args(CircuitKind):
            raise InputError(f"circuit must be one of {get_args(CircuitKind)}, not {circuit!r}.")
        if max_squeezing_db is not None:
            limits.require_number("max_squeezing_db", max_squeezing_db, 0, exclusive=True)
            if circuit != "symplectic":
                raise InputError(f"max_squeezing_db needs a symplectic circuit, not {circuit!r}.")

        self.io_modes, self.memory_modes, self.circuit = io_modes, memory_modes, circuit
        self.loop_efficiency, self.loop_thermal_photons = loop_efficiency, loop_thermal_photons
        self.max_squeezing_db = max_squeezing_db
        self._is_ensemble = ensemble is not None
        batch = () if ensemble is None else (ensemble,)
        self.parameterization: Orthogonal | Symplectic | Reservoir
        if circuit == "orthogonal":
            self.parameterization = Orthogonal(modes, batch, device, dtype)
        elif circuit == "symplectic":
            self.parameterization = Symplectic(modes, batch, max_squeezing_db, device, dtype)
        else:
            self.parameterization = Reservoir(io_modes, memory_modes, batch, device, dtype)
        shift = torch.empty(*batch, 2 * modes, device=device, dtype=dtype)
        self.displacement = nn.Parameter(shift) if displacement else None
        self._reset_displacement()

    @classmethod
    def from_matrix(cls, matrix: Tensor, io_modes: int, **options: Any) -> Self:
        """Start from a symplectic matrix, ``(2n, 2n)`` or ``(ensemble, 2n, 2n)``.

        ``options`` are the constructor's. The dtype and device default to those of ``matrix``,
        and ``circuit`` to orthogonal if the matrix has no squeezing.
        """
        matrix = torch.as_tensor(matrix).detach()
        check_symplectic(matrix)
        matrix = matrix if matrix.is_floating_point() else matrix.to(torch.get_default_dtype())
        modes = matrix.shape[-1] // 2
        if matrix.ndim > 3 or io_modes > modes:
            raise ShapeError(
                f"matrix has shape {tuple(matrix.shape)}, but must be (2n, 2n) or "
                f"(ensemble, 2n, 2n), with n at least io_modes={io_modes}."
            )
        passive = is_passive(matrix)
        defaults: dict[str, Any] = {
            "circuit": "orthogonal" if passive else "symplectic",
            "ensemble": len(matrix) if matrix.ndim == 3 else None,
            "device": matrix.device,
            "dtype": matrix.dtype,
        }
        layer = cls(io_modes, modes - io_modes, **(defaults | options))
        if isinstance(layer.parameterization, Reservoir):
            raise InputError("A reservoir is made of springs and cannot start from a matrix.")
        if layer.circuit == "orthogonal" and not passive:
            raise InputError("The matrix squeezes, so it needs circuit='symplectic'.")
        layer.parameterization.assign(matrix)
        if layer.displacement is not None:
            nn.init.zeros_(layer.displacement)
        return layer

    def reset_parameters(self) -> None:
        self.parameterization.reset_parameters()
        self._reset_displacement()

    def _reset_displacement(self) -> None:
        if self.displacement is not None:  # At 0, photon numbers would give it no gradient.
            nn.init.uniform_(self.displacement, -0.1, 0.1)

    @property
    def ensemble(self) -> int | None:
        return len(next(self.parameterization.parameters())) if self._is_ensemble else None

    @property
    def matrix(self) -> Tensor:
        return self._matrix()

    @full_precision
    def _matrix(self) -> Tensor:
        return self.parameterization()

    def system(self) -> StateSpace:
        lossless = from_circuit(self.matrix, self.io_modes, self.displacement)
        return with_loop_loss(lossless, self.loop_efficiency, self.loop_thermal_photons)

    def extra_repr(self) -> str:
        options = {
            "ensemble": (self.ensemble, None),
            "loop_efficiency": (self.loop_efficiency, 1),
            "loop_thermal_photons": (self.loop_thermal_photons, 0),
            "displacement": (self.displacement is not None, False),
            "max_squeezing_db": (self.max_squeezing_db, None),
        }
        changed = [f", {name}={now}" for name, (now, usual) in options.items() if now != usual]
        return f"{self.io_modes}, {self.memory_modes}, circuit={self.circuit!r}{''.join(changed)}"


class QORNNCell(LoopedCircuit):
    """One step a call, like ``GRUCell``: ``output, memory = cell(state, memory)``.

    ``state`` has cov ``(..., 2 io, 2 io)``, as has ``output``; ``memory`` has
    ``(..., 2 memory, 2 memory)``. The arguments are those of ``LoopedCircuit``.
    """

    def forward(
        self, state: StateLike, memory: StateLike | None = None
    ) -> tuple[GaussianState, GaussianState]:
        return self.step(state, memory)


class QORNN(LoopedCircuit):
    """A whole series a call, like ``GRU``: ``outputs, memory = layer(series, memory)``.

    ``series`` has cov ``(..., steps, 2 io, 2 io)``, as has ``outputs``; ``memory`` has
    ``(..., 2 memory, 2 memory)``. The arguments are those of ``LoopedCircuit``.
    """

    def forward(
        self, series: StateLike, memory: StateLike | None = None
    ) -> tuple[GaussianState, GaussianState]:
        return self.run(series, memory)
