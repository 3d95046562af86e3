"""What a study is, and training its cells."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from matplotlib.figure import Figure

from qornn_torch.experiments.sweeps import fingerprint
from qornn_torch.experiments.task_cli import build
from qornn_torch.experiments.trainer import build_trainer
from qornn_torch.tasks.catalogue import TASKS
from qornn_torch.tasks.members import stack, unstack

Row = dict[str, Any]
Rows = list[Row]
Job = functools.partial[Rows]


class Claim(NamedTuple):
    paper: str
    measured: str
    holds: bool | None  # None: the paper makes no claim that could be checked.


class Findings(NamedTuple):
    tables: dict[str, Rows]
    figures: dict[str, Figure]
    claims: list[Claim]


class Study(Protocol):
    """A module with a title, a method, the jobs to run, and what to make of their rows."""

    TITLE: str

    def method(self, quick: bool) -> str: ...

    def jobs(self, quick: bool, seed: int) -> list[Job]: ...

    def present(self, rows: Rows) -> Findings: ...


def training_job(
    task: str, cells: Sequence[Row], quick: bool, seed: int, rerun_with_loss: float | None = None
) -> Job:
    updates = updates_of(task, quick)
    return functools.partial(train_cells, task, list(cells), updates, seed, rerun_with_loss)


def updates_of(task: str, quick: bool) -> int:
    return TASKS[task].default_updates // (4 if quick else 1)


def train_cells(
    name: str, cells: Rows, updates: int, seed: int, rerun_with_loss: float | None
) -> Rows:
    """Train cells of equal shape, given by their model options, as one tensor; a row for each."""
    built = [
        build({"task": name, "seed": int(fingerprint([seed, cell]), 16), "model": cell})
        for cell in cells
    ]
    tasks, data = [task for task, _ in built], built[0][1]
    joined = stack(tasks)
    build_trainer(updates, validate=False).fit(joined, datamodule=data)
    unstack(joined, tasks)
    rows = []
    for cell, task in zip(cells, tasks, strict=True):
        outcome = task.conclude(data)
        numbers = {k: v for k, v in outcome.summary.items() if isinstance(v, int | float)}
        row = {"task": name, **numbers, **cell, "validation": outcome.summary["spread"]["best"]}
        row["delay"] = numbers.get("delay")
        if rerun_with_loss is not None:
            outcome.best.layer.loop_efficiency = rerun_with_loss
            row["value_with_loss"] = outcome.best.conclude(data).summary["value"]
        rows.append({key: value for key, value in row.items() if value is not None})
    return rows


def where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def values_of(rows: Rows, key: str) -> list[Any]:
    return sorted({row[key] for row in rows})


def mean(rows: Rows, key: str = "value") -> float:
    return sum(row[key] for row in rows) / len(rows)
