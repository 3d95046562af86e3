"""The ``qornn`` command. This module imports little, so that ``--help`` answers at once."""

import contextlib
import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qornn_torch._version import __version__
from qornn_torch.errors import InputError, InputWarning
from qornn_torch.garbage_collection import lasting_imports
from qornn_torch.tasks.catalogue import Catalogue

if TYPE_CHECKING:
    from qornn_torch.tasks.task import Task

COMMANDS = {
    "fit": "Fit a setup's unknowns to recorded counts, traces or spectra.",
    "apply": "Send a file of states through a trained circuit.",
    "gates": "List a trained circuit's beam splitters, phase shifters and squeezers.",
    "borealis": "Calibrate Borealis, export to it, train its schedule, analyze its counts.",
    "sweep": "Train over a grid of options.",
    "reproduce": "Compute the paper's results and set them beside its claims.",
    "examples": "Copy the manual's configs and example scripts into a folder.",
}
# A later command gives way to a user's task of its name, which may be older than it.
_RESERVED = ("apply", "gates", "borealis", "sweep", "reproduce")


def main(arguments: Sequence[str] | None = None, tasks: Iterable[type["Task"]] = ()) -> None:
    """The command line, with your own ``tasks`` beside the built-in ones."""
    words = [*map(str, sys.argv[1:] if arguments is None else arguments)] or ["--help"]
    try:
        with warnings.catch_warnings():
            _show_input_warnings_plainly()
            _dispatch(words, Catalogue(tasks, _RESERVED))
    except BrokenPipeError:
        sys.exit(1)
    except (InputError, OSError) as error:
        print(f"qornn: error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt as interrupt:
        print(f"\nqornn: interrupted. {interrupt}", file=sys.stderr)
        sys.exit(130)


def _dispatch(words: list[str], catalogue: Catalogue) -> None:
    def module(name: str) -> Any:
        with contextlib.nullcontext() if "lightning" in sys.modules else lasting_imports():
            return importlib.import_module(f"{__name__}.{name}")

    name, *rest = words
    program = ["python", Path(sys.argv[0]).as_posix()] if catalogue.own else ["qornn"]
    if name == "--version":
        print(__version__)
    elif name in ("-h", "--help"):
        print(module("help").overview(" ".join(program), catalogue, COMMANDS))
    elif name in catalogue.names and {"-h", "--help"} & {*rest}:
        print(module("help").of_task(" ".join(program), catalogue, name))
        sys.exit(0)
    elif name in catalogue.names:
        module("task").main(catalogue[name], rest, program)
    elif name == "sweep":
        module(name).main(rest, catalogue)
    elif name in COMMANDS:
        module(name).main(rest)
    elif "=" in name and (named := module("flags").task_among(words, catalogue)):
        module("task").main(catalogue[named], words, program)
    else:
        close = difflib.get_close_matches(name.lower(), [*catalogue.names, *COMMANDS], n=1)
        hint = f"Did you mean {close[0]}?" if close else f"See {' '.join(program)} --help."
        raise InputError(f"There is no task or command {name!r}. {hint}")


def _show_input_warnings_plainly() -> None:
    usual, said = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *rest, **named)
        elif str(message) not in said:
            said.add(str(message))
            print(f"qornn: warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    warnings.simplefilter("always", InputWarning)
