"""What a study is, and training its cells."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from matplotlib.figure import Figure

from qornn_torch.experiments.runs.settings import build_data, build_task, resolve
from qornn_torch.experiments.runs.signatures import TrainerOptions
from qornn_torch.experiments.runs.trainer import fit
from qornn_torch.experiments.sweeps.cells import fingerprint
from qornn_torch.tasks.catalogue import Catalogue
from qornn_torch.training import choice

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
    task: str,
    cells: Sequence[Row],
    quick: bool,
    seed: int,
    rerun_with_loss: float | None = None,
    *,
    each_group: bool = False,
) -> Job:
    """A row for each cell, which is given by its model options; or one for ``each_group`` of it."""
    return functools.partial(
        train_cells, task, list(cells), updates_of(task, quick), seed, rerun_with_loss, each_group
    )


def updates_of(task: str, quick: bool) -> int:
    return Catalogue()[task].race_updates // (2 if quick else 1)


def race_of(task: str, quick: bool) -> str:
    finalists = Catalogue()[task].race_finalists
    return f"{updates_of(task, quick)} updates, after which the best {finalists} are polished"


def train_cells(
    name: str, cells: Rows, updates: int, seed: int, rerun_with_loss: float | None, each_group: bool
) -> Rows:
    kind, rows, data = Catalogue()[name], [], None
    for cell in cells:
        settings = resolve(kind, {f"model.{key}": value for key, value in cell.items()})
        task = build_task(kind, settings | {"seed": int(fingerprint([seed, cell]), 16)})
        # All cells of a study are scored on the same states, which makes their differences exact.
        data = build_data(task, settings | {"seed": seed}) if data is None else data
        fit(task, data, TrainerOptions(updates, race=True))
        scores, spread = choice.final_scores(task, data)
        groups = task._race_groups() * each_group
        for group in groups.unique():
            own = scores.where(groups == group, math.nan)
            found = choice.outcome_of(task, data, own, spread)
            numbers = {k: v for k, v in found.summary.items() if isinstance(v, int | float)}
            row = {"task": name, **numbers, **cell, "validation": float(own[found.best_index])}
            if rerun_with_loss is not None:
                best = found.best
                best.layer.loop_efficiency = rerun_with_loss
                row["value_with_loss"] = best.conclude(data).summary["value"]
            rows.append(row)
    return rows


def where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def values_of(rows: Rows, key: str) -> list[Any]:
    return sorted({row[key] for row in rows})


def mean(rows: Rows, key: str = "value") -> float:
    return sum(row[key] for row in rows) / len(rows)
