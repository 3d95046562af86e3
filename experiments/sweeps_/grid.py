"""A grid of runs, each kept under a name that follows from its settings."""

import copy
import functools
import hashlib
import itertools
import json
import math
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import wandb

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.experiments import options, run_folder
from qornn_torch.experiments.jobs import run_jobs
from qornn_torch.experiments.recorder import progress_bar
from qornn_torch.experiments.task_cli import Settings, TaskCLI, build
from qornn_torch.experiments.training import train
from qornn_torch.files import circuits
from qornn_torch.files.reading import existing_file, require_format
from qornn_torch.files.writing import atomic_file
from qornn_torch.tasks.catalogue import TASKS

_GRID = "grid."


class Sweep(NamedTuple):
    task: str
    axes: list[str]
    points: list[dict[str, Any]]  # The options of each cell.


def read_sweep(path: Path) -> Sweep:
    """A run's config with one more section, ``grid``, that lists values for any options."""
    given = options.read_options(path)
    if "parameters" in {name.partition(".")[0] for name in given}:
        raise InputError(f"{path} is a file for 'wandb sweep'. This command needs a grid section.")
    if (task := str(given.pop("task", "")).strip().lower()) not in TASKS:
        raise InputError(f"{path} must name its task, one of {', '.join(TASKS)}, as 'task: qce'.")
    grid = {name.removeprefix(_GRID): v for name, v in given.items() if name.startswith(_GRID)}
    fixed = {name: value for name, value in given.items() if not name.startswith(_GRID)}
    if not grid:
        raise InputError(f"{path} has no grid. Add one, as 'grid: {{seed: [0, 1]}}'.")
    known = TaskCLI(task).setting_names()
    for name in (*fixed, *grid):
        options.require_known(name, known, f" in {path}")
    for name, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"In {path}, the grid's {name} must be a list of values, as [1, 2].")
    count = math.prod(map(len, grid.values()))
    limits.require_count("The number of cells", count, 1, limits.MAX_SWEEP_CELLS, 2e5 * count)
    combinations = itertools.product(*grid.values())
    return Sweep(task, list(grid), [fixed | dict(zip(grid, c, strict=True)) for c in combinations])


def run_sweep(
    sweep: Sweep, out: Path, workers: int | None, scheduler: str | None
) -> tuple[list[dict[str, Any]], int]:
    """A row for each cell, and how many were finished already."""
    cli, contents = TaskCLI(sweep.task), functools.cache(_contents)
    group = f"{out.absolute().name}-{fingerprint(str(out.absolute()))[:6]}"
    rows, jobs = [], {}
    for point in sweep.points:
        row = {axis: point[axis] for axis in sweep.axes}
        rows.append(row)
        try:
            settings = cli.settings(point | {"trainer.enable_progress_bar": False})
            flat = options.flatten(settings)
            paths = {name: flat.get(name) for name in options.FILE_OPTIONS}
            files = {name: contents(path) for name, path in paths.items() if isinstance(path, str)}
        except InputError as refusal:
            row["error"] = str(refusal)
            continue
        # A file counts by its content: an edited one is a new cell, and a moved one is not.
        name = fingerprint(flat | {option: digest for option, (digest, _) in files.items()})
        row |= {axis: flat[axis] for axis in sweep.axes if flat[axis] is not None}
        row["folder"] = f"cells/{name}"
        if not (out / row["folder"] / run_folder.RESULT).exists():
            sent = {option: content for option, (_, content) in files.items()}
            jobs[row["folder"]] = functools.partial(_run_cell, settings, sent, name, group)

    kept = sum("folder" in row and row["folder"] not in jobs for row in rows)
    errors = {}
    with progress_bar(kept + len(jobs), kept, "cell") as bar:
        for folder, written, error in run_jobs(jobs, workers, scheduler):
            if error:
                errors[folder] = error
            else:
                _store(out / folder, written)
            bar.update()
    for row in rows:
        if row.get("folder") in errors:
            row["error"] = errors[row.pop("folder")]
        elif "folder" in row:
            row |= _headline(out / row.pop("folder"), out)
    return rows, kept


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _contents(path: str) -> tuple[str, bytes]:
    file = Path(path, circuits.FILE_NAME) if Path(path).is_dir() else Path(path)
    content = existing_file(file, limits.MAX_TABLE_BYTES).read_bytes()
    return hashlib.sha256(content).hexdigest(), content


def _run_cell(
    settings: Settings, files: dict[str, bytes], name: str, group: str
) -> dict[str, bytes]:
    """On a worker: train in a scratch folder, and send back what was written."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        local, folder = copy.deepcopy(settings), Path(scratch, name)
        for option, content in files.items():
            section, key = option.split(".")
            path = Path(scratch, option, Path(settings[section][key]).name)
            path.parent.mkdir()
            path.write_bytes(content)
            local[section][key] = str(path)
        train(settings, *build(local), folder, group)
        wandb.teardown()  # Finishing a run doesn't wait for its file to be written; this does.
        written = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in written}


def _store(folder: Path, files: dict[str, bytes]) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # What an interrupted store left.
    for name in sorted(files, key=lambda name: name == run_folder.RESULT):
        with atomic_file(folder / name) as file:
            file.write(files[name])


def _headline(folder: Path, out: Path) -> dict[str, Any]:
    path = folder / run_folder.RESULT
    try:
        result = json.loads(path.read_text())
    except ValueError:
        return {"error": f"{path} is damaged. Delete it, and the cell will train again."}
    require_format(path, result.get("format"), run_folder.RESULT_FORMAT)
    extra = {key: result[key] for key in ("standard_error", "delay", "bound") if key in result}
    return {
        result["metric"]: result["value"],
        **extra,
        "folder": folder.relative_to(out).as_posix(),
    }
