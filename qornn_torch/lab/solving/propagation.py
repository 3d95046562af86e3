"""The errors of what follows from the unknowns."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qornn_torch.lab.solving.uncertainty import Uncertainty

_STEP = 1e-5  # Of the reach.


def propagated(
    uncertainty: Uncertainty, function: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The values and errors of ``function``, which gives a row for each row of unknowns.

    Along a valley that is flat or bent, the curvature says nothing. There one unknown moves by its
    own error and the others follow it, so what they fix together keeps its small error.
    """
    curvature, best, errors = uncertainty.curvature, uncertainty.best, uncertainty.errors
    (low, high, width), steps = uncertainty.problem.box, torch.diag(_STEP * curvature.reach)
    down, up = (best - steps).clamp(low, high), (best + steps).clamp(low, high)
    values = function(torch.cat([best[None], down, up]))
    below, above = values[1:].chunk(2)
    slopes = (above - below) / (up - down).diag()[:, None]
    slopes = slopes * ~((above - below).abs() < 1e-14 * values[0].abs())
    loose = uncertainty.loose()
    loose += [i for i in errors.isinf().nonzero()[:, 0].tolist() if not curvature.is_free[i]]
    loose = list(dict.fromkeys(loose or uncertainty.is_profiled.nonzero()[:1, 0].tolist()))
    inverse = curvature.inverse_without(loose)
    variances = (uncertainty.sandwich(inverse) @ slopes * slopes).sum(0).clamp(min=0)
    for column in loose:
        path = -inverse @ curvature.information[:, column]
        path[column] = 1
        change = (path @ slopes).abs()
        if errors[column].isfinite():
            variances = variances + (change * errors[column]) ** 2
            continue
        is_flat, direct = column in curvature.pivots, (path * errors.isinf()).abs() @ slopes.abs()
        variances = variances + (change * width[column]) ** 2 / 12 * (not is_flat)
        variances[(change > (1e-3 if is_flat else 0.1) * direct) & (direct > 0)] = math.inf
    return values[0], variances.sqrt().nan_to_num(math.inf, math.inf)
