"""Every setting of a run, and the task and the data that follow from them."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import torch

from qornn_torch import limits
from qornn_torch.datamodules.loaders import UPDATES_PER_EPOCH
from qornn_torch.datamodules.source import Source, as_source
from qornn_torch.errors import InputError
from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.experiments.runs import inputs, options
from qornn_torch.experiments.runs.signatures import REQUIRED, signature_of
from qornn_torch.files.reading import PathLike
from qornn_torch.nn.qornn import CircuitKind
from qornn_torch.tasks.task import Task
from qornn_torch.tensors import plain
from qornn_torch.training.options import require_storable

Settings = dict[str, Any]  # What config.yaml holds.

PYTHON_DATA = "python_data"  # Marks a run whose data no config can make again.


def config_options(kind: type[Task], path: PathLike) -> dict[str, Any]:
    """The options in a config file of this task."""
    given = options.read_options(path)
    if (name := str(given.pop("task", kind.name)).strip()).lower() != kind.name.lower():
        raise InputError(f"{path} is a config of {name}, not of {kind.name}.")
    if PYTHON_DATA in given:
        raise InputError(
            f"The run of {path} was given its data in Python, so only train(...) can go on with "
            f"it. To use the task's own data, delete the line {PYTHON_DATA}."
        )
    return options.known_options(given, signature_of(kind).options, f" in {path}")


def resolve(
    kind: type[Task], given: Mapping[str, Any], trusted: Collection[str] = (), inherit: bool = True
) -> Settings:
    """Every setting of a run, typed and complete, from the ones that are ``given``.

    ``trusted`` names those that a constructor has taken already. With ``inherit``, the run in
    ``start_from`` gives the model's and the data's options that are not given.
    """
    known = signature_of(kind).options
    given = options.known_options(given, known)
    if inherit and (
        start := options.typed("start_from", known["start_from"], given.get("start_from"))
    ):
        given = _inherited(kind, Path(start).expanduser()) | given
    if missing := [
        n for n, option in known.items() if option.default is REQUIRED and n not in given
    ]:
        raise InputError(f"{kind.name} needs the option {missing[0]}.")
    settings: Settings = {"format": options.FORMAT, "task": kind.name}
    for name, option in known.items():
        value = given.get(name, option.default)
        is_typed = name in trusted or name not in given
        value = plain(value if is_typed else options.typed(name, option, value))
        require_storable(kind.name, {name: value})
        if name == "model.circuit" and str(value).lower() in get_args(CircuitKind):
            value = value.lower()
        section, _, key = name.rpartition(".")
        (settings.setdefault(section, {}) if section else settings)[key] = (
            options.file_of(name, value) or value
        )
    limits.require_count("seed", settings["seed"], 0, 2**63 - 1)
    trainer = settings["trainer"]
    updates = _updates(trainer)
    race = updates is None if trainer["race"] is None else trainer["race"]
    trainer |= {
        "max_steps": updates or (None if race else kind.default_updates),
        "max_epochs": None,
        "race": race,
    }
    return settings


def _updates(trainer: dict[str, Any]) -> int | None:
    counts = [
        unit * limits.require_count(f"trainer.{name}", trainer[name], 1, limits.MAX_UPDATES // unit)
        for name, unit in (("max_steps", 1), ("max_epochs", UPDATES_PER_EPOCH))
        if trainer[name] is not None
    ]
    return min(counts, default=None)


def _inherited(kind: type[Task], run: Path) -> dict[str, Any]:
    """The model's and the data's options of an earlier run of the same task."""
    if not run.exists():
        raise InputError(f"start_from is {run}, which was not found.")
    earlier = (
        options.read_options(run / run_folder.CONFIG) if (run / run_folder.CONFIG).is_file() else {}
    )
    if earlier.get("task") != kind.name:
        return {}
    known = signature_of(kind).options
    return {n: v for n, v in earlier.items() if n.startswith(("model.", "data.")) and n in known}


def is_same(a: Any, b: Any) -> bool:
    return a == b or repr(a) == repr(b)  # Also where they hold a NaN.


def resumed(
    kind: type[Task], folder: Path, saved: Mapping[str, Any], given: Mapping[str, Any]
) -> Settings:
    """The settings of the run in ``folder``. Those that are ``given`` must not differ."""
    given = {name: v for name, v in given.items() if not inputs.is_copy(saved.get(name), v, folder)}
    settings = resolve(kind, {**saved, **given}, inherit=False)
    _require_same(resolve(kind, saved, inherit=False), settings, folder)
    return settings


def _require_same(before: Settings, now: Settings, folder: Path) -> None:
    earlier = options.flatten(before)
    for name, value in options.flatten(now).items():
        if not is_same(value, earlier.get(name)) and name != "trainer.enable_progress_bar":
            raise InputError(
                f"{folder} was started with {name} = {earlier.get(name)!s:.60}, and can't resume "
                f"with {value!s:.60}."
            )


def build_task(kind: type[Task], settings: Settings) -> Task:
    """The untrained task. It depends on ``settings`` alone."""
    model, declared = (
        _arguments(kind, settings, "model"),
        signature_of(kind).options["model.circuit"],
    )
    origins: list[Any] = [get_origin(each) for each in get_args(declared.annotation)]
    takes_setups = declared.annotation is Any or dict in origins
    circuit = model.get("circuit")
    is_own = declared.is_declared and (
        takes_setups or not (isinstance(circuit, dict) or options.file_of("model.circuit", circuit))
    )
    replacement = None if is_own else model.pop("circuit", None)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings["seed"])
        task = kind(**model)
        if replacement is not None:
            task._use_circuit(replacement)
    return task


def build_data(task: Task, settings: Settings) -> Source:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings["seed"])
        data = task.make_data(settings["seed"], **_arguments(type(task), settings, "data"))
    return as_source(data, settings["seed"])


def _arguments(kind: type[Task], settings: Settings, section: str) -> dict[str, Any]:
    """From plain values back to what the annotations ask for, such as tuples and paths."""
    known, arguments = signature_of(kind).options, {}
    for key, value in settings.get(section, {}).items():
        option = known[f"{section}.{key}"]
        is_default = option.default is not REQUIRED and plain(option.default) == value
        arguments[key] = (
            option.default if is_default else options.typed(key, option, options.as_written(value))
        )
    return arguments
