"""A step function over a whole series, with the loop over time inside the machine."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qornn_torch.compiled import traces
from qornn_torch.compiled.functions import QUICK, Call
from qornn_torch.compiled.program import Job, Place, rows_of
from qornn_torch.compiled.traces import Shape, Trace


def scan(
    key: Hashable,
    step: Callable[..., Sequence[Tensor]],
    in_torch: Callable[..., Sequence[Tensor]],
    carried: Sequence[tuple[Tensor, int]],
    series: Sequence[tuple[Tensor, int]],
    constants: Call | None = None,
) -> Sequence[Tensor] | None:
    """The last carried tensors and the series of the others; None if the machine can't.

    Each tensor comes with the number of its own axes. A series has time before those, where a
    length of 1 stands for a constant. ``step`` takes one of each and then what ``constants`` gives,
    and gives the next carried ones and its outputs. ``in_torch`` does that for the whole series.
    """
    given, makers = [*carried, *series], [] if constants is None else [*constants.tensors()]
    tensors = [each[0] for each in given] + [each[0] for each in makers]
    if not (traces.are_ordinary(tensors) and traces.is_enabled()):
        return None
    maker, parts = None, list[Shape]()
    if constants is not None:
        shapes = [shape for *_, shape in makers]
        maker = traces.trace_of(
            constants.key(), lambda *s: constants.evaluate(iter(s)), shapes, QUICK
        )
        if maker is None:
            return None
        parts = maker.shapes[: len(maker.shapes) - bool(maker.graph.doubts)]
        key, whole = (key, constants.key()), step

        def step(*values: Tensor) -> Sequence[Tensor]:
            return whole(*values[: len(given)], maker.packed(values[len(given) :]))

    own = [tuple(tensor.shape[tensor.ndim - axes :]) for tensor, axes in given]
    if (trace := traces.trace_of(key, step, own + parts, QUICK)) is None:
        return None
    fronts = tuple(tuple(tensor.shape[: tensor.ndim - axes]) for tensor, axes in given)
    wanted = tuple(tensor.requires_grad for tensor in tensors)
    plan = _plan(trace, maker, len(carried), fronts, tuple(batch for _, batch, _ in makers), wanted)
    if 0 in plan.batch or not plan.steps:
        return None

    def plainly(*values: Tensor) -> Sequence[Tensor]:
        rest = (v.reshape(b + s) for v, (_, b, s) in zip(values[len(given) :], makers, strict=True))
        return in_torch(*values[: len(given)], *[constants.evaluate(rest)] if constants else ())

    try:
        return _Scan.apply(plan, plainly, *tensors)
    except _InDoubtError:
        return None


class _InDoubtError(Exception):
    """Torch would warn about the constants."""


class _Series(NamedTuple):
    """``size`` numbers for each of ``length`` steps, for each entry of ``batch``."""

    batch: Shape
    length: int
    size: int


class _Plan:
    """All that follows from the shapes. On short series, working that out is most of the cost."""

    def __init__(
        self,
        trace: Trace,
        maker: Trace | None,
        count: int,
        fronts: tuple[Shape, ...],
        makers: tuple[Shape, ...],
        wanted: tuple[bool, ...],
    ) -> None:
        self.trace, self.maker, self.count, self.given = trace, maker, count, len(fronts)
        self.wanted, self.makers = wanted, makers
        self.made_batch = np.broadcast_shapes(*makers)
        series = [front[:-1] for front in fronts[count:]]
        self.batch = np.broadcast_shapes(*fronts[:count], *series, self.made_batch)
        (self.steps,) = np.broadcast_shapes(*(front[-1:] for front in fronts[count:]))
        self.before_time: Any = (slice(None),) * len(self.batch)
        sizes = [*map(len, trace.inputs)]
        self.histories = [_Series(self.batch, self.steps + 1, size) for size in sizes[:count]]
        self.series = [
            _Series(f[:-1], f[-1], n) for f, n in zip(fronts[count:], sizes[count:], strict=False)
        ]
        self.outputs = [
            _Series(self.batch, self.steps, len(each)) for each in trace.outputs[count:]
        ]
        self.made_sizes = [*map(len, maker.outputs)] if maker else []
        self.is_making = any(wanted[self.given :])

    def _place(self, base: int, series: _Series, backward: bool, later: bool = False) -> Place:
        """Where step 0, or going ``backward`` the last one, is; ``later`` is one step on."""
        size = series.size if series.length > 1 else 0
        offset, rows = (
            size * (later + backward * (self.steps - 1)),
            rows_of(series.batch, self.batch),
        )
        return Place(base, offset, rows, series.length * series.size, -size if backward else size)

    def _made(self, base: int, batch: Shape, lanes: Shape, count: int | None = None) -> list[Place]:
        """The constants stand side by side in one array."""
        offsets, rows = np.cumsum([0, *self.made_sizes]).tolist(), rows_of(batch, lanes)
        return [Place(base, offset, rows, offsets[-1]) for offset in offsets[:-1][:count]]

    def _read(self, backward: bool) -> list[Place]:
        """The arrays 0, 1, ...: the histories, the series, and the constants."""
        places = [
            self._place(i, each, backward) for i, each in enumerate(self.histories + self.series)
        ]
        return places + self._made(
            self.given, self.made_batch, self.batch, len(self.trace.inputs) - self.given
        )

    def _makers(self) -> list[Place]:
        pairs = enumerate(zip(self.makers, self.maker.inputs if self.maker else [], strict=True))
        return [Place(i, 0, rows_of(batch, self.made_batch), len(own)) for i, (batch, own) in pairs]

    @functools.cached_property
    def make(self) -> Job:
        assert self.maker
        places = self._makers() + self._made(len(self.makers), self.made_batch, self.made_batch)
        return Job(self.maker.forward(), places, math.prod(self.made_batch))

    @functools.cached_property
    def forward(self) -> Job:
        places = self._read(False) + [
            self._place(i, h, False, True) for i, h in enumerate(self.histories)
        ]
        places += [
            self._place(i, each, False) for i, each in enumerate(self.outputs, self.given + 1)
        ]
        return Job(self.trace.forward(), places, math.prod(self.batch), self.steps)

    @functools.cached_property
    def backward(self) -> Job:
        """After the arrays that are read: slopes of histories, outputs, series and constants."""
        first, constants = self.given + 1, len(self.trace.inputs) - self.given
        own = [
            s._replace(batch=self.batch)
            for s, w in zip(self.series, self.wanted[self.count :], strict=False)
            if w
        ]
        places = self._read(True) + [
            self._place(i, h, True, True) for i, h in enumerate(self.histories, first)
        ]
        places += [
            self._place(i, each, True) for i, each in enumerate(self.outputs, first + self.count)
        ]
        places += [self._place(i, each, True) for i, each in enumerate(self.histories, first)]
        first += self.count + len(self.outputs)
        places += [self._place(i, each, True) for i, each in enumerate(own, first)]
        places += self._made(first + len(own), self.batch, self.batch, constants * self.is_making)
        wanted = (
            (True,) * self.count
            + self.wanted[self.count : self.given]
            + (self.is_making,) * constants
        )
        return Job(self.trace.backward(wanted), places, math.prod(self.batch), self.steps)

    @functools.cached_property
    def unmake(self) -> Job:
        assert self.maker
        wanted, batch, first = self.wanted[self.given :], self.made_batch, len(self.makers)
        sizes = [
            len(own) for own, is_wanted in zip(self.maker.inputs, wanted, strict=True) if is_wanted
        ]
        places = self._makers() + self._made(first, batch, batch)
        places += [
            Place(i, 0, rows_of(batch, batch), size) for i, size in enumerate(sizes, first + 1)
        ]
        return Job(self.maker.backward(wanted), places, math.prod(batch))


_plan = functools.lru_cache(maxsize=32)(_Plan)


def _doubles(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _summed(array: np.ndarray, batch: Shape, own: int) -> np.ndarray:
    """Over the axes along which ``batch`` was broadcast. ``own`` axes follow those."""
    sizes = (1,) * (array.ndim - own - len(batch)) + batch
    axes = tuple(axis for axis, size in enumerate(sizes) if size != array.shape[axis])
    return np.ascontiguousarray(array.sum(axes)) if axes else array


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Plan, plainly: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        count, batch, arrays = plan.count, plan.batch, [*map(_doubles, tensors)]
        made = np.zeros((*plan.made_batch, sum(plan.made_sizes)))
        if plan.maker:
            plan.make(*arrays[plan.given :], made)
            if plan.maker.graph.doubts and made[..., -1].any():
                raise _InDoubtError
        shapes, time = plan.trace.shapes, plan.before_time
        histories = [np.zeros((*batch, plan.steps + 1, *shape)) for shape in shapes[:count]]
        for history, first in zip(histories, arrays, strict=False):
            history[*time, 0] = first
        outputs = [np.zeros((*batch, plan.steps, *shape)) for shape in shapes[count:]]
        plan.forward(*histories, *arrays[count : plan.given], made, *outputs)
        ctx.plan, ctx.plainly = plan, plainly
        ctx.save_for_backward(*tensors, *map(torch.from_numpy, (*histories, made)))
        ctx.set_materialize_grads(False)
        results = [history[*time, -1].copy() for history in histories] + outputs
        return tuple(torch.from_numpy(each).to(tensors[0].dtype) for each in results)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor | None) -> tuple[Tensor | None, ...]:
        plan, saved = ctx.plan, ctx.saved_tensors
        count, batch, shapes, tensors = (
            plan.count,
            plan.batch,
            plan.trace.shapes,
            saved[: len(plan.wanted)],
        )
        if traces.needs_plain_backward([weight for weight in weights if weight is not None]):
            return None, None, *traces.plain_gradients(ctx.plainly, tensors, plan.wanted, weights)
        arrays, time = [*map(_doubles, saved)], plan.before_time
        *histories, made = arrays[len(tensors) :]
        carried = [np.zeros(history.shape) for history in histories]
        for slope, weight in zip(carried, weights, strict=False):
            if weight is not None:
                slope[*time, -1] = weight.numpy(force=True)
        given = [
            np.zeros((*batch, plan.steps, *shape)) if weight is None else _doubles(weight)
            for weight, shape in zip(weights[count:], shapes[count:], strict=True)
        ]
        slopes = {
            index: np.zeros((*batch, *tensors[index].shape[len(each.batch) :]))
            for index, each in enumerate(plan.series, count)
            if plan.wanted[index]
        }
        by_made = np.zeros((*batch, made.shape[-1]))
        plan.backward(
            *histories,
            *arrays[count : plan.given],
            made,
            *carried,
            *given,
            *slopes.values(),
            by_made,
        )
        slopes |= {i: each[*time, 0].copy() for i, each in enumerate(carried) if plan.wanted[i]}
        if plan.is_making:
            makers = [i for i in range(plan.given, len(tensors)) if plan.wanted[i]]
            found = [
                np.zeros((*plan.made_batch, len(plan.maker.inputs[i - plan.given]))) for i in makers
            ]
            plan.unmake(
                *arrays[plan.given : len(tensors)], _summed(by_made, plan.made_batch, 1), *found
            )
            for i, slope in zip(makers, found, strict=True):
                slopes[i] = _summed(slope, plan.makers[i - plan.given], 1).reshape(tensors[i].shape)
        # Autograd sums each over the axes along which its tensor was broadcast.
        return (
            None,
            None,
            *(torch.from_numpy(slopes[i]) if i in slopes else None for i in range(len(tensors))),
        )
