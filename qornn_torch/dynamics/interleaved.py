"""Where all loops are multiples of g steps, every g-th pulse is a series that meets no other."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qornn_torch.compiled import traces
from qornn_torch.dynamics.loops import Looped
from qornn_torch.gaussian.state import GaussianState

Propagate = Callable[[Looped, GaussianState, GaussianState], tuple[GaussianState, GaussianState]]


def applies(looped: Looped, memory: GaussianState) -> bool:
    """Whether there are several such series, and the memory doesn't correlate them."""
    count = math.gcd(*looped.lengths)
    if count < 2 or memory.cov.requires_grad or not traces.are_ordinary(memory):
        return False
    return bool(_split(memory, count).cov.count_nonzero() == memory.cov.count_nonzero())


def propagate(
    looped: Looped, inputs: GaussianState, memory: GaussianState, each: Propagate
) -> tuple[GaussianState, GaussianState]:
    """``each`` runs the series as a batch, on loops that are g times shorter."""
    count, steps = math.gcd(*looped.lengths), inputs.batch_shape[-1]
    lengths = tuple(length // count for length in looped.lengths)
    batch = torch.broadcast_shapes(looped.batch_shape, inputs.batch_shape[:-1], memory.batch_shape)
    axis = len(batch)

    def whole(state: GaussianState, *shape: int) -> list[Tensor]:
        cov, mean = state
        return [cov.expand(*batch, *shape, -1, -1), mean.expand(*batch, *shape, -1)]

    given, held = whole(inputs, steps), whole(_split(memory, count), count)
    outputs, rest = [], steps % count
    for start, rounds, active in ((0, steps // count, count), (steps - rest, 1, rest)):
        if not rounds * active:
            continue
        now = [part.narrow(axis, start, rounds * active) for part in given]
        now = [part.unflatten(axis, (rounds, active)).transpose(axis, axis + 1) for part in now]
        used, waiting = zip(*(p.split([active, count - active], axis) for p in held), strict=True)
        period = min(looped.period // math.gcd(looped.period, count), rounds)
        times = start + torch.arange(count * period, device=given[0].device).view(period, count).T
        own = looped.at(times[: active if looped.period > 1 else 1])
        output, left = each(Looped(own, lengths), GaussianState(*now), GaussianState(*used))
        in_time = [part.transpose(axis, axis + 1) for part in whole(output, active, rounds)]
        outputs.append([part.flatten(axis, axis + 1) for part in in_time])
        # Those that waited are the next to arrive.
        held = [torch.cat(pair, axis) for pair in zip(waiting, whole(left, active), strict=True)]
    series = GaussianState(*(torch.cat(parts, axis) for parts in zip(*outputs, strict=True)))
    return series, joined(GaussianState(*held))


def joined(memories: GaussianState) -> GaussianState:
    """The whole memory from those of g series: pulse i of series s is pulse ``i * g + s``."""
    cov = torch.diag_embed(memories.cov.movedim(-3, -1), dim1=-3, dim2=-1)
    return GaussianState(cov.flatten(-4, -3).flatten(-2), memories.mean.mT.flatten(-2))


def _split(memory: GaussianState, count: int) -> GaussianState:
    """Each series' own memory, along a last batch axis."""
    cov = memory.cov.unflatten(-1, (-1, count)).unflatten(-3, (-1, count))
    return GaussianState(
        cov.diagonal(dim1=-3, dim2=-1).movedim(-1, -3), memory.mean.unflatten(-1, (-1, count)).mT
    )
