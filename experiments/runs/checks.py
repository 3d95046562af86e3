"""Naming a mistake in a task before it trains."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from qornn_torch.datamodules.source import Source
from qornn_torch.errors import InputError, NoSteadyStateError
from qornn_torch.tasks import members, outcome
from qornn_torch.tasks.options import is_storable, require_storable
from qornn_torch.tasks.task import Task


def check_task(task: Task, data: Source) -> None:
    who = type(task).__name__
    require_storable(who, dict(task.hparams))
    parameters = [parameter for parameter in task.parameters() if parameter.requires_grad]
    if not (task.model and parameters):
        raise InputError(f"{who} has nothing to train: none of its parameters needs a gradient.")
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        batch = task.prepared(data.training_batch(0))
        cost = outcome.one_each(task, "cost", task.cost(batch))
        slopes = cost.requires_grad and torch.autograd.grad(
            cost.nansum(), parameters, allow_unused=True
        )
        if not slopes or all(slope is None for slope in slopes):
            raise InputError(
                f"The cost of {who} has no gradient. Does it go through .detach(), .item() or "
                "NumPy, or use a layer that is not stored on the task?"
            )
    if _is_users(task, "score"):
        outcome.validation_scores(task, list(data.val_dataloader()))
    if _is_users(task, "details") or _is_users(task, "extras"):
        _check_reports(task, data)


def _is_users(task: Task, hook: str) -> bool:
    return not getattr(task, hook).__module__.startswith(Task.__module__.rpartition(".")[0])


def _check_reports(task: Task, data: Source) -> None:
    who = type(task).__name__
    if task.members > 1 and outcome.cut_cost(task, data.training_batch(0), 0) is None:
        raise InputError(
            f"details and extras get {who} cut to one restart, where its cost fails. Take the "
            "number of restarts from self.members or from the tensors."
        )
    with outcome.evaluating(task, 0), contextlib.suppress(NoSteadyStateError):  # It is untrained.
        one = members.take(task, [0])
        found: dict[str, Any] = outcome.checked_details(one.details(data))
        if bad := [name for name, value in found.items() if not is_storable(value)]:
            raise InputError(f"The detail {bad[0]} of {who} can't be stored in result.json.")
        if not all(isinstance(array, Tensor) for array in one.extras().values()):
            raise InputError(f"The extras of {who} must be tensors.")
