"""What a circuit with memory supplies: its gates, in the forms that the dynamics take."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from qornn_torch import limits
from qornn_torch.compiled.functions import Call
from qornn_torch.dynamics import layers, loops, passes
from qornn_torch.dynamics.calls import Gates
from qornn_torch.dynamics.entry import Constant, Timed, dynamics_of
from qornn_torch.dynamics.loops import Looped
from qornn_torch.dynamics.passes import Pass
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.errors import InputError
from qornn_torch.gaussian.state import joint_batch
from qornn_torch.nn.inputs import Window

_Form = TypeVar("_Form")


class LinearSystem(nn.Module, ABC):
    """A subclass gives ``system``. With schedules, controls or long loops, also ``looped``."""

    io_modes: int
    memory_modes: int
    period = 1
    """The steps after which its schedules repeat."""
    control_columns = 0
    time_step: float | Tensor | None = None
    """The duration of a step in seconds, if it is known."""
    _timing: Mapping[str, float] = {}  # What a channel's file has said of its step and its carrier.

    @property
    @abstractmethod
    def ensemble(self) -> int | None:
        """The number of members, or None for a single circuit."""

    @property
    @abstractmethod
    def matrix(self) -> Tensor:
        """The symplectic matrix of one pass, I/O modes first, without loss or displacement."""

    @abstractmethod
    def system(self) -> StateSpace:
        """The state-space system ``(A, B, C, D, displacement, noise)``."""

    @abstractmethod
    def reset_parameters(self) -> None:
        """Draw a new circuit."""

    @property
    def loop_lengths(self) -> tuple[int, ...]:
        """The steps that light takes round each loop."""
        return (1,) * self.memory_modes

    @property
    def is_plain(self) -> bool:
        """Whether its gates never change and all its loops take one step."""
        return (
            self.period == 1 and not self.control_columns and max(self.loop_lengths, default=1) == 1
        )

    def like(self) -> Tensor:
        """A tensor with this circuit's dtype and device."""
        return next(itertools.chain(self.parameters(), self.buffers()))

    def looped(self, window: Window) -> Looped:
        """The system of one pass at the steps of ``window``."""
        return loops.timeless(self._aligned(window.rank))

    def system_call(self) -> Call:
        """``system()``, for a compiled function."""
        return Call(StateSpace, (2,) * 6, tuple(self.system()))

    def _own_pass(self, window: Window) -> Pass | None:
        """Its gates one by one; None if only its system is known, or a user has changed that."""
        return None

    def _has_stock_parts(self) -> bool:
        return True

    def _adds_no_light(self) -> bool:
        """Whether the library's own gates have no squeezing, gain, displacement or heat."""
        return False

    def _one_pass(self, window: Window) -> Pass:
        kept = {} if window.kept is None or self.period > 1 or self.control_columns else window.kept
        if (found := kept.get(id(self))) is None:
            found = self._own_pass(window)
        if found is None:
            found = passes.of_system(self._dynamics(window).looped, window.steps)
        kept[id(self)] = found
        return found

    def _gates(self, window: Window) -> Gates:
        is_constant = self.period == 1 and not self.control_columns
        is_steered = bool(self.control_columns) or isinstance(window.start, Tensor)
        batch: tuple[int, ...] = (
            () if self.ensemble is None else (self.ensemble, *[1] * window.rank)
        )
        if window.controls is not None:
            batch = joint_batch("the ensemble", batch, "controls", window.controls.shape[:-2])
        if isinstance(window.start, Tensor):
            batch = joint_batch("the gates", batch, "the memory's steps", window.start.shape)
        lengths = (1,) * self.memory_modes if self.is_plain else self.loop_lengths
        looped = _once(self._steered if is_steered else self._shared, window)
        one_pass = _once(self._one_pass, window)
        return Gates(lengths, batch, is_constant, is_steered, looped, one_pass)

    def _steered(self, window: Window) -> Looped:
        return layers.system_of(self._one_pass(window), self.like())

    def _shared(self, window: Window) -> Looped:
        return self._dynamics(window).looped

    def _aligned(self, rank: int) -> StateSpace:
        """The system, with the ensemble's axis in front of ``rank`` batch axes."""
        if self.ensemble is None or not rank:
            return self.system()
        return self.system().map(lambda part: part.unflatten(0, (len(part), *[1] * rank)))

    def _before_batch(self, tensor: Tensor, window: Window) -> Tensor:
        if self.ensemble is None or not window.rank:
            return tensor
        return torch.unflatten(tensor, 0, (len(tensor), *[1] * window.rank))

    def _dynamics(self, window: Window) -> Constant | Timed:
        if self.is_plain:
            return dynamics_of(self._aligned(window.rank))
        steps = window.steps if self.control_columns else min(window.steps, self.period)
        return dynamics_of(self.looped(window._replace(steps=max(steps, 1))))

    def _long_run(self, wanted: str) -> Constant | Timed:
        return self._dynamics(self._period(wanted))

    def _period(self, wanted: str) -> Window:
        if self.control_columns:
            raise InputError(
                f"A circuit whose gates follow controls has no {wanted}: it depends on them. "
                "Write them as a schedule, or use joint_output on a long series."
            )
        limits.require_count("The schedules' common period", self.period, 1, limits.MAX_PERIOD)
        return Window(0, self.period)


def _once(build: Callable[[Window], _Form], window: Window) -> Callable[[], _Form]:
    """A route may look at the gates before it takes them. torch.compile can't follow a cache."""
    built: list[_Form] = []

    def form() -> _Form:
        if not built:
            built.append(build(window))
        return built[0]

    return form
