"""The tasks by name. The built-in ones are imported only when they are asked for."""

import importlib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from qornn_torch.errors import InputError

if TYPE_CHECKING:
    from qornn_torch.tasks.task import Task

# Each is the class of that name in the module of that name.
BUILT_IN = {
    "stqm": "STQM",
    "qce": "QCE",
    "entangler": "Entangler",
    "superadditivity": "Superadditivity",
}


class Catalogue:
    """The built-in tasks and a user's ``own``. No name in a file leads to any other code."""

    def __init__(self, own: Iterable[type["Task"]] = (), reserved: Iterable[str] = ()) -> None:
        self.own: dict[str, type[Task]] = {}
        taken = dict.fromkeys(BUILT_IN, "a built-in task") | dict.fromkeys(reserved, "a command")
        for task in own:
            base = importlib.import_module(f"{__package__}.task").Task
            if not (isinstance(task, type) and issubclass(task, base)):
                raise InputError(f"tasks must be subclasses of Task, but has {task!r:.60}.")
            if task is self.own.get(task.name) or task.__module__ == f"{__package__}.{task.name}":
                continue
            if task.name in BUILT_IN and "name" not in vars(task):
                task.name = task.__name__.lower()  # Its runs must not open as the built-in task's.
            if not (isinstance(task.name, str) and re.fullmatch(r"\w[\w-]*", task.name)):
                raise InputError(
                    f"The name of {task.__name__} must be one word, not {task.name!r}."
                )
            if task.name in taken:
                raise InputError(
                    f"The name {task.name!r} of {task.__name__} is taken by {taken[task.name]}. "
                    "Give the class a name of its own."
                )
            self.own[task.name], taken[task.name] = task, task.__name__

    @property
    def names(self) -> list[str]:
        return [*self.own, *BUILT_IN]

    def spelled(self, name: object) -> str | None:
        """The name of a task that is ``name`` in any letter case."""
        return {each.lower(): each for each in self.names}.get(str(name).strip().lower())

    def __getitem__(self, name: str) -> type["Task"]:
        if name in BUILT_IN:
            return getattr(importlib.import_module(f"{__package__}.{name}"), BUILT_IN[name])
        if name not in self.own:
            raise InputError(
                f"The task {name!r:.60} is not built in, and code never comes from a file. "
                "Pass its class, as in tasks=[MyTask]."
            )
        return self.own[name]
