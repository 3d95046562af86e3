"""One LightningModule a task. Each trains all its restarts as one tensor."""

import importlib
from typing import TYPE_CHECKING

from qornn_torch.tasks.catalogue import BUILT_IN

__all__ = ["QCE", "STQM", "Entangler", "Superadditivity", "Task", "load_task"]

if TYPE_CHECKING:
    from qornn_torch.tasks.entangler import Entangler
    from qornn_torch.tasks.loading import load_task
    from qornn_torch.tasks.qce import QCE
    from qornn_torch.tasks.stqm import STQM
    from qornn_torch.tasks.superadditivity import Superadditivity
    from qornn_torch.tasks.task import Task
else:
    # The names load on first use, so that a task's --help doesn't wait for Lightning.
    _HOMES = {"Task": "task", "load_task": "loading"} | {v: k for k, v in BUILT_IN.items()}

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
