"""A step function over a whole series, with the loop over time inside the machine."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.compiled import traces
from qornn_torch.compiled.functions import QUICK
from qornn_torch.compiled.program import Array, rows_of
from qornn_torch.compiled.traces import Shape, Trace


def scan(
    key: Hashable,
    step: Callable[..., Sequence[Tensor]],
    in_torch: Callable[..., Sequence[Tensor]],
    carried: int,
    tensors: Sequence[Tensor],
    steps: int,
) -> Sequence[Tensor] | None:
    """The last carried matrices and the series of the others; None if the machine can't.

    ``tensors`` are ``carried`` matrices, then series of matrices with time on axis -3, where a
    length of 1 stands for a constant. ``step`` takes one matrix of each, and gives the next
    carried ones and then its outputs. ``in_torch(*tensors)`` computes the same as this function.
    """
    if not (traces.are_ordinary(tensors) and traces.is_enabled()):
        return None
    batches = [tuple(each.shape[: -2 if i < carried else -3]) for i, each in enumerate(tensors)]
    batch = np.broadcast_shapes(*batches)
    trace = traces.trace_of(key, step, [tuple(each.shape[-2:]) for each in tensors], QUICK)
    if trace is None or 0 in batch:
        return None
    wanted = tuple(i < carried or tensor.requires_grad for i, tensor in enumerate(tensors))
    return _Scan.apply(_Plan(trace, batches, batch, carried, steps, wanted, in_torch), *tensors)


class _Plan(NamedTuple):
    trace: Trace
    batches: list[Shape]
    batch: Shape
    carried: int
    steps: int
    wanted: tuple[bool, ...]
    in_torch: Callable[..., Sequence[Tensor]]

    def array(self, series: Tensor, backward: bool, later: bool = False) -> Array:
        """Where step 0, or going ``backward`` the last one, is; ``later`` is one step on."""
        *batch, length, rows, columns = series.shape
        size = rows * columns if length > 1 else 0
        address = series.data_ptr() + 8 * size * (later + backward * (self.steps - 1))
        lines = rows_of(tuple(batch), self.batch)
        return Array(address, lines, length * rows * columns, -size if backward else size)

    def zeros(self, length: int, shape: Shape) -> Tensor:
        return torch.zeros(*self.batch, length, *shape, dtype=torch.float64, device="cpu")

    def history(self, matrix: Tensor, at: int) -> Tensor:
        """Room for a carried matrix before every step and after the last."""
        history = self.zeros(self.steps + 1, matrix.shape[-2:])
        history.select(-3, at).copy_(matrix)
        return history


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        count, dtype = plan.carried, tensors[0].dtype
        histories = [plan.history(matrix, 0) for matrix in tensors[:count]]
        sources = [*histories, *map(traces.as_doubles, tensors[count:])]
        outputs = [plan.zeros(plan.steps, shape) for shape in plan.trace.shapes[count:]]
        arrays = [plan.array(each, False) for each in sources]
        arrays += [plan.array(each, False, later=True) for each in histories]
        arrays += [plan.array(each, False) for each in outputs]
        plan.trace.forward().run(arrays, math.prod(plan.batch), plan.steps)
        ctx.plan = plan
        ctx.save_for_backward(*tensors, *histories)
        last = [history.select(-3, -1).to(dtype, copy=True) for history in histories]
        return *last, *(output.to(dtype) for output in outputs)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        plan, count, needed = ctx.plan, ctx.plan.carried, ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        tensors, histories = saved[:-count], saved[-count:]
        if traces.needs_plain_backward(weights):
            return None, *traces.plain_gradients(plan.in_torch, tensors, needed, weights)
        sources = [*histories, *map(traces.as_doubles, tensors[count:])]
        carried = [plan.history(weight, -1) for weight in weights[:count]]
        given = [traces.as_doubles(weight) for weight in weights[count:]]
        slopes = {
            index: plan.zeros(tensor.shape[-3], tensor.shape[-2:])
            for index, tensor in enumerate(tensors)
            if index >= count and plan.wanted[index]
        }
        arrays = [plan.array(each, True) for each in sources]
        arrays += [plan.array(each, True, later=True) for each in carried]
        arrays += [plan.array(each, True) for each in (*given, *carried, *slopes.values())]
        plan.trace.backward(plan.wanted).run(arrays, math.prod(plan.batch), plan.steps)
        slopes |= {index: each.select(-3, 0) for index, each in enumerate(carried) if needed[index]}
        # Autograd sums each over the axes along which its tensor was broadcast.
        return None, *(slopes.get(index) for index in range(len(tensors)))
