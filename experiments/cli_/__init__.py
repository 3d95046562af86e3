"""The ``qornn`` command. This module imports little, so that ``--help`` answers at once."""

import difflib
import importlib
import sys
from collections.abc import Sequence

from qornn_torch._version import __version__
from qornn_torch.errors import InputError

TASKS = {
    "stqm": "short-term quantum memory: give back each state some steps later",
    "qce": "quantum channel equalization: undo a channel with memory",
    "entangler": "entangle the outputs of different steps",
    "superadditivity": "send more bits through a channel with correlated noise",
}
COMMANDS = {
    "apply": "send a file of states through a trained circuit",
    "gates": "list a trained circuit's beam splitters, phase shifters and squeezers",
    "borealis": "export to Borealis, map its cost landscapes, analyze its photon counts",
    "sweep": "train over a grid of options",
    "reproduce": "compute the paper's results and set them beside its claims",
}


def _usage() -> str:
    def listed(entries: dict[str, str]) -> str:
        return "\n".join(f"  {name:<17}{about}" for name, about in entries.items())

    return (
        "usage: qornn TASK [--model.NAME V] [--data.NAME V] [--trainer.NAME V]\n"
        "                  [--config FILE] [--seed N] [--out DIR] [--resume]\n"
        "       qornn COMMAND ...\n\n"
        "Train and use quantum optical recurrent neural networks.\n\n"
        f"tasks:\n{listed(TASKS)}\n\ncommands:\n{listed(COMMANDS)}\n\n"
        "'qornn TASK --help' and 'qornn COMMAND --help' explain each option."
    )


def main(arguments: Sequence[str] | None = None) -> None:
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if name in ("-h", "--help", "--version"):
            print(__version__ if name == "--version" else _usage())
        elif name in TASKS:
            importlib.import_module("qornn_torch.experiments.commands.train").main(name, rest)
        elif name in COMMANDS:
            importlib.import_module(f"qornn_torch.experiments.commands.{name}").main(rest)
        else:
            close = difflib.get_close_matches(name.lower(), [*TASKS, *COMMANDS], n=1)
            hint = f"Did you mean {close[0]}?" if close else "See qornn --help."
            raise InputError(f"There is no task or command {name!r}. {hint}")
    except BrokenPipeError:
        sys.exit(1)
    except (InputError, OSError) as error:
        print(f"qornn: error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt as interrupt:
        print(f"\nqornn: interrupted. {interrupt}", file=sys.stderr)
        sys.exit(130)
