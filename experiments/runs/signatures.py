"""Options and their help, from signatures and docstrings. This module imports no torch.

A built-in task's are also read from its source, so that its ``--help`` answers at once.
"""

import ast
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any, Literal, NamedTuple, get_type_hints

import docstring_parser

from qornn_torch.tasks.catalogue import BUILT_IN

REQUIRED: Any = inspect.Parameter.empty


class Option(NamedTuple):
    default: Any
    help: str
    annotation: Any = Any
    is_keyword_only: bool = False
    is_declared: bool = True


class Signature(NamedTuple):
    """What a task takes, by dotted name."""

    about: str
    options: dict[str, Option]


@dataclass
class TrainerOptions:
    """Options of Lightning's Trainer.

    Args:
        max_steps: Updates to train all restarts for. Unset: a race, or the task's own number.
        max_epochs: The same in epochs of 50 updates. If both are set, the lesser counts.
        check_val_every_n_epoch: Epochs between validations and checkpoints. Unset: every epoch,
            or as many as give 100 validations.
        accelerator: cpu, gpu, cuda or auto. Only cpu is tested.
        devices: The number of devices. Restarts train as one tensor, on one.
        enable_progress_bar: Show a progress bar.
        race: Train all restarts briefly, and polish the best few. Unset: if no number of updates
            is given.
        race_with_errors: Race also where settings have errors. In a config of format 1 or 2 it is
            off, unless that says otherwise.
    """

    max_steps: int | None = None
    max_epochs: int | None = None
    check_val_every_n_epoch: int | None = None
    accelerator: Literal["cpu", "gpu", "cuda", "auto"] = "cpu"
    devices: Literal[1] = 1
    enable_progress_bar: bool = True
    race: bool | None = None
    race_with_errors: bool = True


_CIRCUIT = Option(
    None,
    "A kind of circuit or a setup's file, in place of the task's own layer.",
    str | dict[str, Any] | None,
    is_declared=False,
)
_RUN = {
    "seed": Option(0, "Fixes the starts and the states.", int),
    "start_from": Option(
        None,
        "Begin from this run's trained circuit, with its options unless others are given.",
        str | None,
    ),
}


def signature_of(task: Any) -> Signature:
    return _of_class(task)


@functools.cache
def _of_class(task: Any) -> Signature:
    model = _of_function(task.__init__, "model", [_docs(base) for base in reversed(task.__mro__)])
    if any(p.kind is p.VAR_KEYWORD for p in inspect.signature(task.__init__).parameters.values()):
        parent = next(base for base in task.__mro__[1:] if base.__init__ is not task.__init__)
        model = {
            k: v for k, v in signature_of(parent).options.items() if k.startswith("model.")
        } | model
    model.setdefault("model.circuit", _CIRCUIT)
    data = _of_function(task.make_data, "data", [inspect.getdoc(task.make_data) or ""])
    return _completed(task.__doc__ or "", model, data)


def signature_in_source(name: str) -> Signature:
    """That of a built-in task, without annotations."""
    files = [
        file for file in resources.files("qornn_torch.tasks").iterdir() if file.name.endswith(".py")
    ]
    sources = [file.read_text(encoding="utf-8") for file in files]

    def definition(wanted: str) -> ast.ClassDef:
        source = next(text for text in sources if f"\nclass {wanted}(" in text)
        return next(
            n for n in ast.parse(source).body if isinstance(n, ast.ClassDef) and n.name == wanted
        )

    def method(owner: ast.ClassDef, wanted: str) -> ast.FunctionDef:
        found = [n for n in owner.body if isinstance(n, ast.FunctionDef) and n.name == wanted]
        return found[0] if found else method(definition(ast.unparse(owner.bases[0])), wanted)

    def options(function: ast.FunctionDef, section: str, doc: str | None) -> dict[str, Option]:
        given, helps = function.args, _helps([doc or ""])
        names = [*given.args[len(given.args) - len(given.defaults) :], *given.kwonlyargs]
        pairs = zip(names, [*given.defaults, *given.kw_defaults], strict=True)
        return {
            f"{section}.{n.arg}": Option(ast.literal_eval(v), helps[n.arg]) for n, v in pairs if v
        }

    task = definition(BUILT_IN[name])
    doc, data = ast.get_docstring(task), method(task, "make_data")
    return _completed(
        doc or "",
        options(method(task, "__init__"), "model", doc),
        options(data, "data", ast.get_docstring(data)),
    )


def _completed(doc: str, model: dict[str, Option], data: dict[str, Option]) -> Signature:
    data.pop("data.seed", None)
    trainer = _of_function(TrainerOptions.__init__, "trainer", [_docs(TrainerOptions)])
    return Signature(doc.strip().partition("\n")[0], _RUN | model | data | trainer)


def _docs(owner: type) -> str:
    docs = (vars(owner).get("__doc__"), getattr(vars(owner).get("__init__"), "__doc__", None))
    return "\n\n".join(inspect.cleandoc(doc) for doc in docs if isinstance(doc, str))


def _helps(docs: list[str]) -> dict[str, str]:
    entries = (entry for doc in docs if doc for entry in docstring_parser.parse(doc).params)
    return {entry.arg_name: " ".join((entry.description or "").split()) for entry in entries}


def _of_function(function: Callable[..., Any], section: str, docs: list[str]) -> dict[str, Option]:
    try:
        hints = get_type_hints(function)
    except (NameError, TypeError):  # A name that only a type checker sees.
        hints = {}
    helps, options = _helps(docs), {}
    for name, p in list(inspect.signature(function).parameters.items())[1:]:
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            guess = type(p.default) if isinstance(p.default, bool | float | str) else Any
            kind = hints.get(name, guess)
            options[f"{section}.{name}"] = Option(
                p.default, helps.get(name, ""), kind, p.kind is p.KEYWORD_ONLY
            )
    return options
