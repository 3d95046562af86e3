"""A small system through a series one step at a time, in compiled code."""

from collections.abc import Callable

from torch import Tensor

from qornn_torch.compiled.scans import scan
from qornn_torch.dynamics.system import StateSpace, step
from qornn_torch.gaussian.state import GaussianState

Propagate = Callable[
    [StateSpace, GaussianState, GaussianState], tuple[GaussianState, GaussianState]
]

MOST_MODES = 10


def stepwise(
    system: StateSpace, series: GaussianState, memory: GaussianState, in_torch: Propagate
) -> tuple[GaussianState, GaussianState]:
    """What ``in_torch`` gives. The system has a time axis, of one step or of the series' length."""
    present = tuple(part is not None for part in system)

    def on_matrices(function: Propagate) -> Callable[..., tuple[Tensor, ...]]:
        def call(*tensors: Tensor) -> tuple[Tensor, ...]:
            held, given = (GaussianState(tensors[i], tensors[i + 1][..., 0]) for i in (0, 2))
            rest = iter(tensors[4:])
            parts = StateSpace._make(next(rest) if there else None for there in present)
            output, held = function(parts, given, held)
            return held.cov, held.mean.unsqueeze(-1), output.cov, output.mean.unsqueeze(-1)

        return call

    tensors = [memory.cov, memory.mean.unsqueeze(-1), series.cov, series.mean.unsqueeze(-1)]
    tensors += [part for part in system if part is not None]
    steps = series.batch_shape[-1]
    found = scan((step, present), on_matrices(step), on_matrices(in_torch), 2, tensors, steps)
    if found is None:
        return in_torch(system, series, memory)
    return GaussianState(found[2], found[3][..., 0]), GaussianState(found[0], found[1][..., 0])
