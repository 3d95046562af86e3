"""One cell of a grid: its name, and its way to a worker and back."""

import copy
import hashlib
import inspect
import json
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cloudpickle

from qornn_torch import limits
from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.experiments.runs import options
from qornn_torch.experiments.runs.inputs import part_of, parts_of
from qornn_torch.experiments.runs.run import execute, prepare
from qornn_torch.experiments.runs.settings import Settings
from qornn_torch.experiments.runs.signatures import signature_of
from qornn_torch.files.reading import existing_file
from qornn_torch.files.stored import circuit_index
from qornn_torch.files.writing import atomic_file
from qornn_torch.tasks.task import Task

Files = dict[str, bytes]  # By relative path; a single file has the empty one.


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def read_input(path: str) -> Files:
    """An input file, or what a task may read of a run folder."""
    return {
        name: existing_file(part_of(Path(path), name), limits.MAX_TABLE_BYTES).read_bytes()
        for name in parts_of(Path(path))
    }


def name_of(kind: type[Task], settings: Settings, inputs: dict[str, Files]) -> str:
    """A file counts by its content: an edited one is a new cell, and a moved one is not.

    So does the code of a user's task. What format 1 lacks counts only where it is used, which
    keeps the cells that were finished under it.
    """
    flat, code = options.flatten(settings) | {"format": 1}, _users_code(kind)
    unused: dict[str, Any] = {"trainer.race": False, "start_from": None}
    unused["trainer.race_with_errors"] = (
        not flat["trainer.race"] and flat["trainer.race_with_errors"]
    )
    if not code:
        unused |= {n: o.default for n, o in signature_of(kind).options.items() if o.is_keyword_only}
    flat = {name: value for name, value in flat.items() if (name, value) not in unused.items()}
    for name, files in inputs.items():
        # A run with an index is more than its first circuit.
        contents = list(files.values())[: None if circuit_index.FILE_NAME in files else 1]
        flat[name] = hashlib.sha256(b"".join(contents)).hexdigest()
    return fingerprint(flat | ({"code": code} if code else {}))


def _users_classes(kind: type[Task]) -> list[type]:
    return [
        c
        for c in kind.__mro__
        if issubclass(c, Task) and not c.__module__.startswith("qornn_torch.")
    ]


def _users_code(kind: type[Task]) -> list[str]:
    def text(value: Any) -> str:
        code = getattr(inspect.unwrap(value), "__code__", value) if callable(value) else value
        if inspect.iscode(code):  # A notebook's class has no source to read.
            return repr([code.co_code, code.co_names, [*map(text, code.co_consts)]])
        return repr(value) if isinstance(value, str | int | float | tuple) else ""

    members = (pair for own in _users_classes(kind) for pair in vars(own).items())
    return [
        text(value) for name, value in members if name == "__init__" or not name.startswith("__")
    ]


def send_by_value(kind: type[Task]) -> None:
    """Let a user's module travel with its task, unless it is installed."""
    for name in {own.__module__ for own in _users_classes(kind)} - {"__main__"}:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and not file.startswith(sysconfig.get_path("purelib")):
            cloudpickle.register_pickle_by_value(sys.modules[name])


def run_cell(
    kind: type[Task], settings: Settings, inputs: dict[str, Files], name: str, group: str
) -> Files:
    """On a worker: train in a scratch folder, and send back what was written."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        local, folder = copy.deepcopy(settings), Path(scratch, name)
        for option, files in inputs.items():
            section, _, key = option.rpartition(".")
            entries = local[section] if section else local
            entries[key] = str(Path(scratch, option, Path(entries[key]).name))
            store(Path(entries[key]), files)
        execute(local, *prepare(kind, local), folder, group)
        sys.modules["wandb"].teardown()  # Finishing a run doesn't wait for its file; this does.
        written = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in written}


def store(folder: Path, files: Files) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # What an interrupted store left.
    for name in sorted(files, key=lambda name: name == run_folder.RESULT):
        with atomic_file(part_of(folder, name)) as file:
            file.write(files[name])
