"""The errors of what follows from the unknowns."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from qornn_torch.lab.solving.marquardt import minimized
from qornn_torch.lab.solving.uncertainty import Uncertainty

_STEP = 1e-5  # Of the reach.
_LOST = 0.1  # A value that an undetermined one can move by this share is undetermined too.


class Propagation:
    """Along a valley that is flat or bent, the curvature says nothing.

    There one unknown moves and the others follow it, so what they fix together keeps a small error.
    """

    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.problem, self.best = (
            uncertainty,
            uncertainty.problem,
            uncertainty.best,
        )
        curvature, errors = uncertainty.curvature, uncertainty.errors
        loose = uncertainty.loose() + (errors.isinf() & ~curvature.is_free).nonzero()[:, 0].tolist()
        loose = list(dict.fromkeys(loose or uncertainty.is_profiled.nonzero()[:1, 0].tolist()))
        inverse = curvature.inverse_without(loose)
        self._covariance, self._loose = uncertainty.sandwich(inverse), loose
        self._paths = torch.eye(len(errors)) - curvature.information @ inverse

    @functools.cached_property
    def _valley_ends(self) -> Tensor:
        """Two rows for each loose unknown that has an error: the ends of its interval."""
        columns = [i for i in self._loose if self.uncertainty.errors[i].isfinite()]
        low, high, _ = self.problem.box
        held = torch.eye(len(low), dtype=torch.bool)[columns].repeat_interleave(2, 0)
        moves = self.uncertainty.extents[columns] * self.best.new_tensor([-1, 1])
        x = (
            (self.best + moves[..., None] * self._paths[columns, None])
            .flatten(0, 1)
            .clamp(low, high)
        )
        return minimized(self.problem, x, held=held, steps=20, tolerance=1e-3)[0] if columns else x

    def __call__(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The values and errors of ``function``, which gives a row for each row of unknowns."""
        best, errors, curvature = self.best, self.uncertainty.errors, self.uncertainty.curvature
        (low, high, width), steps = self.problem.box, torch.diag(_STEP * curvature.reach)
        down, up = (best - steps).clamp(low, high), (best + steps).clamp(low, high)
        found = function(torch.cat([best[None], down, up, self._valley_ends]))
        (values,), below, above, at_ends = found.tensor_split([1, 1 + len(best), 1 + 2 * len(best)])
        is_felt = ~((above - below).abs() <= 1e-14 * values.abs())
        slopes = (above - below) * is_felt / (up - down).diag()[:, None]
        variances = (self._covariance @ slopes * slopes).sum(0).clamp(min=0)
        variances += (at_ends - values).square().view(-1, 2, len(values)).amax(1).sum(0)
        for column in (i for i in self._loose if errors[i].isinf()):
            path, is_flat = self._paths[column], column in curvature.pivots
            change, direct = (path @ slopes).abs(), (path * errors.isinf()).abs() @ slopes.abs()
            follows = (change > (1e-3 if is_flat else 0.1) * direct) & (direct > 0)
            swing = change * width[column] * (follows | (not is_flat))
            variances += swing**2 / 12
            variances[follows & (swing > _LOST * values.abs())] = math.inf
        return values, variances.sqrt().nan_to_num(math.inf, math.inf)
