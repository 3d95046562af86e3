"""Racing: after a short run of all restarts, the best few are polished with L-BFGS."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qornn_torch.datamodules.source import Source
from qornn_torch.tasks import devices, members, outcome
from qornn_torch.tasks.quasi_newton import minimized
from qornn_torch.tasks.task import Task

_MOST_SCALED_PARAMETERS = 16


def can_race(task: Task, data: Source) -> bool:
    """Polishing needs independent members, and a cost that is the same at each call."""
    if devices.uncertain(task) or members.shares_parameters(task):
        return False
    return bool(data.polishing_batches()) and outcome.can_be_cut(task, data.training_batch(0))


def finish_race(task: Task, data: Source, updates: int) -> None:
    """Polish the leaders of each heat after ``updates``, and validate once more."""
    monitored = list(data.val_dataloader())
    if updates not in task.history:
        task.history[updates] = outcome.validation_scores(task, monitored).cpu()
    scores, heats = task.history[updates].nan_to_num(-math.inf), task.heats().cpu()
    order = [
        index
        for index in scores.argsort(descending=True, stable=True).tolist()
        if scores[index] > -math.inf
    ]
    leaders: dict[int, list[int]] = {}
    for index in order:
        leaders.setdefault(int(heats[index]), []).append(index)
    finalists = sorted(index for heat in leaders.values() for index in heat[: task.race_finalists])
    if not finalists:
        return
    part, validation = members.take(task, finalists), data.validation_batches()
    before = outcome.validation_scores(part, validation).nan_to_num(-math.inf)
    polish(part, data.polishing_batches())
    members.put_back(task, finalists, part, outcome.validation_scores(part, validation) >= before)
    scores = task.history[updates].clone()
    scores[finalists] = outcome.validation_scores(members.take(task, finalists), monitored).to(
        scores
    )
    task.history[updates + 1], task.finalists = scores, finalists


def polish(task: Task, batches: list[Any]) -> None:
    parameters = [parameter for parameter in task.parameters() if parameter.requires_grad]
    rows, weights = task.members, [outcome.size_of(batch) for batch in batches]
    prepared = [outcome.ready(task, batch) for batch in batches]

    def flat(tensors: Any) -> np.ndarray:
        return torch.cat([t.reshape(rows, -1) for t in tensors], dim=1).double().numpy(force=True)

    @torch.no_grad()
    def assign(x: np.ndarray) -> None:
        parts = torch.from_numpy(x).split([p.numel() // rows for p in parameters], dim=1)
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.reshape(parameter.shape))

    @torch.enable_grad()
    def cost_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assign(x)
        costs = [weight * task.cost(batch) for weight, batch in zip(weights, prepared, strict=True)]
        cost: Tensor = sum(costs[1:], costs[0]) / sum(weights)
        slopes = torch.autograd.grad(cost.nansum(), parameters, materialize_grads=True)
        return flat([cost])[:, 0], flat(slopes)

    def scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cost, slope = cost_and_slope(start + scales * x)
        return cost, scales * slope

    start = flat(parameters)
    scales = _scales(cost_and_slope, start, [p.numel() // rows for p in parameters])
    assign(start + scales * minimized(scaled, np.zeros_like(start), *task.polishing()))


def _scales(function: Callable[..., Any], start: np.ndarray, sizes: list[int]) -> np.ndarray:
    """A unit for each parameter in which all curve alike, from one small step along each."""
    if not 1 < len(sizes) <= _MOST_SCALED_PARAMETERS:
        return np.ones_like(start)
    owner, (_, slope) = np.repeat(np.arange(len(sizes)), sizes), function(start)
    steps, curvatures = 1e-5 * np.random.default_rng(0).choice([-1, 1], len(owner)), []
    for own in (owner == index for index in range(len(sizes))):
        change = function(start + steps * own)[1] - slope
        curvatures.append(np.linalg.norm(change[:, own], axis=1) / max(own.sum(), 1) ** 0.5)
    curvature = np.nan_to_num(np.stack(curvatures, axis=1), posinf=0) + 1e-300
    return (curvature.max(1, keepdims=True) / curvature).clip(max=1e6)[:, owner] ** 0.5
