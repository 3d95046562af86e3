"""The one way into the dynamics. ``dynamics_of`` chooses the algorithms, once for a call."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from torch import Tensor

from qornn_torch.dynamics import joint, loops, periodic, response, series, steady, timed
from qornn_torch.dynamics.loops import Looped
from qornn_torch.dynamics.system import StateSpace, step
from qornn_torch.gaussian.state import GaussianState as State


class Constant(NamedTuple):
    """Gates that never change, and a memory that is moved as one matrix."""

    system: StateSpace

    @property
    def looped(self) -> Looped:
        return loops.timeless(self.system)

    def members(self, chosen: Tensor) -> Self:
        return self._replace(system=self.system.map(lambda part: part[chosen]))

    def step(self, state: State, memory: State) -> tuple[State, State]:
        return step(self.system, state, memory)

    def propagate(self, inputs: State, memory: State) -> tuple[State, State]:
        series.require_room(self.system, inputs, memory)
        return series.propagate(self.system, inputs, memory)

    def outputs(self, inputs: State, memory: State) -> State:
        return series.step_outputs(self.system, inputs, memory)

    def joint_output(self, inputs: State, steps: Sequence[int], memory: State) -> State:
        return joint.joint_output(self.system, inputs, steps, memory)

    def sample_outputs(self, inputs: State, spread: float) -> Tensor:
        return joint.sample_outputs(self.system, inputs, spread)

    def steady_output(self, steps: Sequence[int], strict: bool) -> tuple[State, Tensor]:
        return joint.steady_output(self.system, steps)

    def impulse_response(self, length: int) -> Tensor:
        return response.impulse_response(self.system, length)

    def spectral_radius(self) -> Tensor:
        return steady.largest_modulus(self.system.A)


class Timed(NamedTuple):
    """Loops of any length, and gates that may change from step to step."""

    looped: Looped

    def members(self, chosen: Tensor) -> Self:
        system, lengths = self.looped
        return self._replace(looped=Looped(system.map(lambda part: part[chosen]), lengths))

    def step(self, state: State, memory: State) -> tuple[State, State]:
        inputs = State(state.cov.unsqueeze(-3), state.mean.unsqueeze(-2))
        outputs, memory = self.propagate(inputs, memory)
        return outputs.at(0), memory

    def propagate(self, inputs: State, memory: State) -> tuple[State, State]:
        return timed.propagate(self.looped, inputs, memory)

    def outputs(self, inputs: State, memory: State) -> State:
        return self.propagate(inputs, memory)[0]

    def joint_output(self, inputs: State, steps: Sequence[int], memory: State) -> State:
        return timed.joint_output(self.looped, inputs, steps, memory)

    def sample_outputs(self, inputs: State, spread: float) -> Tensor:
        return timed.sample_outputs(self.looped, inputs, spread)

    def steady_output(self, steps: Sequence[int], strict: bool) -> tuple[State, Tensor]:
        return periodic.steady_output(self.looped, steps, strict)

    def impulse_response(self, length: int) -> Tensor:
        return loops.transfer(self.looped, [0], length).squeeze(-2)

    def spectral_radius(self) -> Tensor:
        return periodic.spectral_radius(self.looped)


def dynamics_of(system: StateSpace | Looped) -> Constant | Timed:
    return Timed(system) if isinstance(system, Looped) else Constant(system)
