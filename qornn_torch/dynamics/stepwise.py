"""A small system through a series one step at a time, in compiled code."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from qornn_torch.compiled.functions import Call
from qornn_torch.compiled.scans import scan
from qornn_torch.dynamics.system import StateSpace, step
from qornn_torch.gaussian.state import GaussianState

Propagate = Callable[
    [StateSpace, GaussianState, GaussianState], tuple[GaussianState, GaussianState]
]

MOST_MODES = 10


def stepwise(
    system: StateSpace | Call, series: GaussianState, memory: GaussianState, in_torch: Propagate
) -> tuple[GaussianState, GaussianState] | None:
    """What ``in_torch`` gives; None if the machine can't.

    A system has a time axis, of one step or of the series' length. A call gives one without.
    """
    call, parts = (system, []) if isinstance(system, Call) else (None, list(system))
    present = tuple(part is not None for part in parts)

    def on_tensors(function: Propagate) -> Callable[..., tuple[Tensor, ...]]:
        def flat(*tensors: Any) -> tuple[Tensor, ...]:
            rest = iter(tensors[4:])
            own = (
                tensors[4] if call else StateSpace._make(next(rest) if p else None for p in present)
            )
            output, held = function(own, GaussianState(*tensors[2:4]), GaussianState(*tensors[:2]))
            return *held, *output

        return flat

    carried, timed = [(memory.cov, 2), (memory.mean, 1)], [(series.cov, 2), (series.mean, 1)]
    timed += [(part, 2) for part in parts if part is not None]
    found = scan((step, present), on_tensors(step), on_tensors(in_torch), carried, timed, call)
    return None if found is None else (GaussianState(*found[2:]), GaussianState(*found[:2]))
