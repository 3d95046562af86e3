"""A large covariance of which each step touches a few rows, as a ring buffer.

A step reads some modes, maps them by a small matrix, and writes the result over them and over the
slots of its output. Nothing moves, so it costs a multiple of the memory's size, not of its cube.
A "moment" here is a covariance with the mean as a last column.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qornn_torch.compiled import traces

Index = np.ndarray

_CACHED_NUMBERS, _FEWEST_IN_RUNS = 2**14, 24


def advance(
    moment: Tensor, maps: Tensor, added: Tensor, read: Index, written: Index
) -> tuple[Tensor, Tensor]:
    """The moment after all steps, and the moment of what each step wrote.

    With batch axis first: ``moment`` is ``(batch, n, n + 1)``, ``maps`` is ``(batch, steps, w, r)``
    and ``added`` is ``(batch, steps, w, w + 1)``. ``read`` and ``written`` have each step's
    indices, and it writes to all that it reads. The covariance in ``moment`` must be symmetric.
    """
    added = _symmetric(added)
    if traces.are_ordinary([moment, maps, added]):
        return _InPlace.apply(moment, maps, added, read, written)
    return _in_torch(moment, maps, added, read, written)


def _symmetric(moment: Tensor) -> Tensor:
    cov = moment[..., :-1]
    return torch.cat([(cov + cov.mT) / 2, moment[..., -1:]], dim=-1)


def _in_torch(
    moment: Tensor, maps: Tensor, added: Tensor, read: Index, written: Index
) -> tuple[Tensor, Tensor]:
    """The definition. It copies the whole moment in every step."""
    results, last = [], moment.shape[-2]
    for F, Q, r, w in zip(maps.unbind(1), added.unbind(1), read, written, strict=True):
        here, local = (torch.as_tensor(i, device=F.device) for i in (w, np.append(w, last)))
        rows = F @ moment[:, r.tolist()]
        results.append(torch.cat([rows[..., r.tolist()] @ F.mT, rows[..., -1:]], dim=-1) + Q)
        rows = rows.index_copy(-1, local, results[-1])
        moment = moment.index_copy(-1, here, rows[..., :-1].mT).index_copy(-2, here, rows)
    return moment, torch.stack(results, dim=1)


def _forward(
    moment: Any, maps: Any, added: Any, read: Index, written: Index, seen: Any = None
) -> Any:
    """Changes ``moment``. ``seen`` takes the rows that each step reads."""
    results = added.copy()
    for t, (r, w) in enumerate(zip(read, written, strict=True)):
        F, result, before = maps[:, t], results[:, t], moment[:, r]
        if seen is not None:
            seen[t] = before
        rows = F @ before
        result[..., :-1] += rows[..., r] @ F.swapaxes(1, 2)
        result[..., -1] += rows[..., -1]
        rows[..., w], rows[..., -1] = result[..., :-1], result[..., -1]
        _write(moment, w, rows)
    return results


def _write(moment: Any, index: Index, rows: Any) -> None:
    """Set these rows, and the columns that mirror them."""
    if len(index) < _FEWEST_IN_RUNS or len(index) * moment.shape[1] < _CACHED_NUMBERS:
        moment[:, :, index] = rows[..., :-1].swapaxes(1, 2)
    else:  # A single column misses the cache in every row, so neighbours go together.
        order = np.argsort(index)
        for run in np.split(order, np.flatnonzero(np.diff(index[order]) > 1) + 1):
            moment[:, :, index[run[0]] : index[run[-1]] + 1] = rows[:, run, :-1].swapaxes(1, 2)
    moment[:, index] = rows


class _InPlace(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        moment, maps, added, *ctx.indices = arguments
        ctx.save_for_backward(moment, maps, added)
        final = moment.clone()
        with np.errstate(all="ignore"):  # Overflow shows in the result, as it does in torch.
            results = _forward(final.numpy(), maps.numpy(), added.numpy(), *ctx.indices)
        return final, torch.from_numpy(results)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        (read, written), saved = ctx.indices, ctx.saved_tensors
        if traces.needs_plain_backward(weights):
            slopes = traces.plain_gradients(
                lambda *given: _in_torch(*given, read, written),  # type: ignore[call-arg]
                saved,
                ctx.needs_input_grad[:3],
                weights,
            )
            return *slopes, None, None
        moment, maps, added = (tensor.detach().numpy() for tensor in saved)
        slope, by_added = (_symmetric(weight).numpy() for weight in weights)
        # The rows are computed again, so that only one stretch of them is held at a time.
        seen = np.empty((len(read), len(moment), read.shape[1], moment.shape[2]), moment.dtype)
        by_maps = np.empty(maps.shape, maps.dtype)
        with np.errstate(all="ignore"):
            _forward(moment.copy(), maps, added, read, written, seen)
            for t in reversed(range(len(read))):
                F, r, w, local, before = maps[:, t], read[t], written[t], by_added[:, t], seen[t]
                rows = slope[:, w]
                local[..., :-1] += rows[..., w]
                local[..., -1] += rows[..., -1]
                rows[..., w], rows[..., -1] = local[..., :-1], local[..., -1]
                before[..., w] = before[..., r] @ F.swapaxes(1, 2)
                before[..., :-1] *= 2
                by_maps[:, t] = rows @ before.swapaxes(1, 2)
                rows = F.swapaxes(1, 2) @ rows
                inner = rows[..., w] @ F
                rows[..., w] = 0
                rows[..., r] = inner
                is_read = (w[:, None] == r).astype(rows.dtype)  # The rest of w was overwritten.
                _write(slope, w, is_read @ rows)
        return *map(torch.from_numpy, (slope, by_maps, by_added)), None, None
