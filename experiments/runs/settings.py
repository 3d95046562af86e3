"""A task's LightningCLI: from flags to settings, and from settings to a task and its data."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from qornn_torch import limits
from qornn_torch.datamodules import SqueezedThermalData, StateFileData
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.errors import InputError
from qornn_torch.experiments import options
from qornn_torch.experiments.trainer import TrainerOptions, silence_libraries
from qornn_torch.gaussian.conventions import Order
from qornn_torch.tasks.catalogue import TASKS
from qornn_torch.tasks.ensemble import EnsembleTask
from qornn_torch.tasks.recall import RecallTask

Settings = dict[str, Any]  # What config.yaml holds.

_SWITCHES = ("resume", "help")


def series_data(
    modes: int,
    seed: int,
    file: str | None = None,
    order: Order = "xxpp",
    hbar: float = 2.0,
    steps: int = 30,
    batch_size: int = 1,
    max_thermal_photons: float = 10.0,
    max_squeezing: float = 1.0,
) -> SeriesData:
    """The input states.

    Args:
        file: An .npz of your own states. Unset: random squeezed thermal states.
        order: The file's quadrature order.
        hbar: The file's hbar; its vacuum covariance is hbar / 2.
        steps: Length of a training series.
        batch_size: Series in each update.
        max_thermal_photons: Random states have thermal photon numbers from 0 to this.
        max_squeezing: Random states have squeezing strengths r from 0 to this.
    """
    if file is None:
        if (order, hbar) != ("xxpp", 2):
            raise InputError("data.order and data.hbar describe a file, but data.file is not set.")
        return SqueezedThermalData(
            modes, steps, batch_size, max_thermal_photons, max_squeezing, seed
        )
    return StateFileData(file, steps, batch_size, order, hbar, seed, modes)


def build(settings: Settings) -> tuple[EnsembleTask, SeriesData | None]:
    """The untrained task and its data. They depend on ``settings`` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings["seed"])
        task = TASKS[settings["task"]](**settings["model"])
    if not isinstance(task, RecallTask):
        return task, None
    data = series_data(task.state_modes, settings["seed"], **settings.get("data", {}))
    task.check_data(data)
    return task, data


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, in place of the usage and a tree of everything that was tried."""
        heading = message.splitlines()[0]
        if not heading.startswith("Parser key"):
            raise InputError(" ".join(message.split()))
        name = heading.split('"')[1]
        about = next(action.help for action in self._actions if action.dest == name)
        given = message.rpartition("value: ")[2].splitlines()[0]
        raise InputError(
            f"{name} can't be {given:.60}. Its meaning: {' '.join(str(about).split())}"
        )


class TaskCLI(LightningCLI):
    """Parses one task's options. It takes no class paths, so a config file can't run code."""

    def __init__(self, task: str) -> None:
        silence_libraries()
        self.task = task
        super().__init__(
            TASKS[task],
            save_config_callback=None,
            seed_everything_default=False,
            parser_class=_Parser,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
        names = options.flatten(self.config.as_dict())
        self.known = [*(name for name in names if name not in _SWITCHES), *_SWITCHES]

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        about = str(TASKS[self.task].__doc__).splitlines()[0]
        usage = "%(prog)s [--model.NAME V] [--trainer.NAME V] [OPTION ...]"
        return self.parser_class(prog=f"qornn {self.task}", description=about, usage=usage)

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--config", help="A YAML file of options. Later options win.")
        parser.add_argument("--seed", type=int, default=0, help="Fixes the starts and the states.")
        parser.add_argument("--out", help="The run folder. Unset: a new one under runs/.")
        parser.add_argument(
            "--resume",
            action="store_true",
            help="Finish the run in --out, or else this task's latest unfinished one in runs/.",
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(TASKS[self.task], "model")
        if issubclass(TASKS[self.task], RecallTask):
            parser.add_function_arguments(series_data, "data", skip={"modes", "seed"})
        parser.add_class_arguments(TrainerOptions, "trainer")
        for action in parser._actions:
            if action.dest in ("model", "data", "trainer"):  # Files come in by --config alone.
                action.help = argparse.SUPPRESS
            elif action.dest == "trainer.max_steps":
                action.help = f"{action.help} Unset: {TASKS[self.task].default_updates}."

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.get_defaults()

    def instantiate_classes(self) -> None:
        """Left to ``build``: a sweep resolves settings here and builds them on its workers."""

    def typed_options(self, arguments: Sequence[str]) -> dict[str, Any]:
        """The options that the command line gives, with each config file's in its place."""
        if "-h" in arguments or "--help" in arguments:
            self.parser.print_help()
            sys.exit(0)
        typed: dict[str, Any] = {}
        remaining = list(arguments)
        while remaining:
            flag, equals, value = remaining.pop(0).partition("=")
            if not flag.startswith("--"):
                raise InputError(f"Expected an option that starts with --, but got {flag!r}.")
            name = flag[2:].replace("-", "_")
            options.require_known(name, self.known)
            if not equals and name not in _SWITCHES:
                if not remaining or remaining[0].startswith("--"):
                    raise InputError(f"{flag} needs a value.")
                value = remaining.pop(0)
            typed |= self.file_options(value) if name == "config" else {name: value}
        return typed

    def file_options(self, path: str | Path) -> dict[str, Any]:
        given = options.read_options(path)
        if (task := str(given.pop("task", self.task)).strip().lower()) != self.task:
            raise InputError(f"{path} is a config of {task}, not of {self.task}.")
        for name in given:
            options.require_known(name, self.setting_names(), f" in {path}")
        return given

    def setting_names(self) -> list[str]:
        return [name for name in self.known if name not in ("config", "out", *_SWITCHES)]

    def settings(self, given: Mapping[str, Any]) -> Settings:
        """Every setting of a run, typed and complete, from the ones that are ``given``."""
        parsed = self.parser.parse_args(options.as_flags(given)).as_dict()
        limits.require_count("seed", parsed["seed"], 0, 2**63 - 1)
        trainer = parsed["trainer"]
        updates = TrainerOptions(**trainer).updates(TASKS[self.task].default_updates)
        trainer |= {"max_steps": updates, "max_epochs": None}
        for name in options.FILE_OPTIONS:
            section, key = name.split(".")
            if isinstance(path := parsed.get(section, {}).get(key), str):
                parsed[section][key] = str(Path(path).expanduser().absolute())
        sections: Settings = {
            key: parsed[key] for key in ("model", "data", "trainer") if key in parsed
        }
        return {"format": options.FORMAT, "task": self.task, "seed": parsed["seed"], **sections}
