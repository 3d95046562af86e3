"""Cutting and joining ensembles. Every tensor of a task has the members' axis first."""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from qornn_torch.tasks.ensemble import EnsembleTask

_Task = TypeVar("_Task", bound="EnsembleTask")


def take(task: _Task, members: slice) -> _Task:
    """A copy of ``task`` with only these members."""
    return _rebuilt(task, lambda _, tensor: tensor[members].clone())


def stack(tasks: Sequence[_Task]) -> _Task:
    """One task with the members of all ``tasks``, which may differ in their tensors alone."""
    tensors = [_tensors(task) for task in tasks]
    return _rebuilt(tasks[0], lambda name, _: torch.cat([each[name] for each in tensors]))


@torch.no_grad()
def unstack(joined: nn.Module, tasks: Sequence[nn.Module]) -> None:
    """Hand the trained parameters of a ``stack`` back to its ``tasks``."""
    for name, parameter in joined.named_parameters():
        owners = [task.get_parameter(name) for task in tasks]
        for owner, part in zip(owners, parameter.split([len(p) for p in owners]), strict=True):
            owner.copy_(part)


def _tensors(task: nn.Module) -> dict[str, Tensor]:
    return {**dict(task.named_parameters()), **dict(task.named_buffers())}


def _rebuilt(task: _Task, make: Callable[[str, Tensor], Tensor]) -> _Task:
    # A history is that of other members, and may be large.
    replacements: dict[int, object] = {id(task.history): {}}
    for name, tensor in _tensors(task).items():
        made = make(name, tensor).detach()
        replacements[id(tensor)] = nn.Parameter(made) if isinstance(tensor, nn.Parameter) else made
    return copy.deepcopy(task, replacements)  # deepcopy takes these as copies already made.
