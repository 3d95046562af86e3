"""The restarts of a task: which tensors have a members' axis, and cutting along it."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.recurrent import Recurrent

_Task = TypeVar("_Task", bound=nn.Module)


def count(task: nn.Module) -> int:
    return max((m.ensemble or 1 for m in task.modules() if isinstance(m, Recurrent)), default=1)


def member_tensors(task: nn.Module) -> dict[str, Tensor]:
    """Those of its ensembles, and those on the task itself that have one row a member."""
    members, found = count(task), dict[str, Tensor]()
    for prefix, module in task.named_modules():
        is_ensemble = isinstance(module, Recurrent) and module.ensemble == members
        if module is task or (is_ensemble and not isinstance(module, Cascade)):
            owned = (module.named_parameters, module.named_buffers)
            tensors = (pair for named in owned for pair in named(prefix, module is not task))
            found |= {name: t for name, t in tensors if t.shape[:1] == (members,)}
    return found


def shares_parameters(task: nn.Module) -> bool:
    """Whether the members train something together, such as one encoder."""
    own = {id(tensor) for tensor in member_tensors(task).values()}
    return count(task) > 1 and any(p.requires_grad and id(p) not in own for p in task.parameters())


def take(task: _Task, members: slice | Sequence[int]) -> _Task:
    """A copy of ``task`` with only these members."""
    source: Any = task
    index = members if isinstance(members, slice) else list(members)
    # deepcopy takes these as copies already made. A history is that of other members.
    made: dict[int, object] = {id(source.history): {}}
    for tensor in member_tensors(task).values() if count(task) > 1 else ():
        part = tensor.detach()[index].clone()
        is_parameter = isinstance(tensor, nn.Parameter)
        made[id(tensor)] = nn.Parameter(part, tensor.requires_grad) if is_parameter else part
    for value in (value for module in task.modules() for value in vars(module).values()):
        if isinstance(value, Tensor) and not value.is_leaf:  # deepcopy refuses a result.
            made[id(value)] = value.detach()
    cut = copy.deepcopy(source, made)
    cut.finalists = None
    return cut


@torch.no_grad()
def put_back(task: nn.Module, members: Sequence[int], part: nn.Module, chosen: Tensor) -> None:
    """Give ``task`` the parameters of those of a ``take`` that are ``chosen``."""
    for whole, cut in zip(task.parameters(), part.parameters(), strict=True):
        if whole.requires_grad and count(task) > 1:
            whole[torch.tensor(members, device=chosen.device)[chosen]] = cut[chosen]
        elif whole.requires_grad and chosen.all():
            whole.copy_(cut)
