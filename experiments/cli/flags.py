"""A task's options from the command line, in every form that wandb's agent passes them."""

import os
from collections.abc import Sequence
from typing import Any, get_origin

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.experiments.cli.help import RUN_OPTIONS
from qornn_torch.experiments.runs import options
from qornn_torch.experiments.runs.settings import config_options
from qornn_torch.experiments.runs.signatures import signature_of
from qornn_torch.files.stored.documents import parse_document, read_document
from qornn_torch.tasks.catalogue import Catalogue
from qornn_torch.tasks.task import Task
from qornn_torch.text.numbers import number_in

_TRUTHS = ("true", "false", "yes", "no", "none", "null", "0", "1", "on", "off")


def task_among(words: Sequence[str], catalogue: Catalogue) -> str | None:
    """The task of a command with options alone, as an agent's is by default."""
    named = [word.partition("=")[2] for word in words if word.lstrip("-+").startswith("task=")]
    return (
        catalogue.spelled(named[0])
        if named
        else next(iter(catalogue.own))
        if len(catalogue.own) == 1
        else None
    )


def given_options(kind: type[Task], arguments: Sequence[str]) -> dict[str, Any]:
    """With each config file's options in its place."""
    known = signature_of(kind).options
    names = [*known, *RUN_OPTIONS]
    switches = {
        "resume",
        *(name for name, option in known.items() if bool in _kinds(option.annotation)),
    }
    lists = {name for name, option in known.items() if _is_list(option.annotation)}
    given: dict[str, Any] = {}
    flagged: dict[str, Any] = {}
    remaining = list(arguments)
    while remaining:
        entries = options.flatten(_next_entries(remaining, switches, lists))
        if str(entries.pop("task", kind.name)).lower() != kind.name.lower():
            raise InputError(f"The options name another task than {kind.name}.")
        entries = options.known_options(entries, names)
        if "config" in entries:
            given |= config_options(kind, entries.pop("config"))
        given, flagged = given | entries, flagged | entries
    swept = {k: v for k, v in _of_the_agent().items() if k in (*known, "seed_everything")}
    return given | {
        k: v for k, v in options.known_options(swept, known).items() if k not in flagged
    }


def _kinds(annotation: Any) -> tuple[Any, ...]:
    return annotation, *getattr(annotation, "__args__", ())


def _is_list(annotation: Any) -> bool:
    return any((get_origin(kind) or kind) in (list, tuple, Sequence) for kind in _kinds(annotation))


def _next_entries(remaining: list[str], switches: set[str], lists: set[str]) -> dict[str, Any]:
    word = remaining.pop(0)
    if word.lstrip().startswith("{"):
        return dict(parse_document(word, "The argument"))
    flag, equals, value = word.partition("=")
    if not (equals or flag.startswith("--")):
        if word.lower().endswith(".json"):
            return read_document(word, limits.MAX_SETTINGS_BYTES)
        raise InputError(f"Expected an option that starts with --, but got {word!r}.")
    name = flag.lstrip("-+").replace("-", "_")
    if equals:
        return {name: value}
    follows = remaining and not remaining[0].startswith("--")
    if name in switches and not (follows and remaining[0].lower() in _TRUTHS):
        return {name: True}
    if not follows:
        raise InputError(f"{flag} needs a value.")
    words = [remaining.pop(0)]
    while name in lists and remaining and number_in(remaining[0]):
        words.append(remaining.pop(0))
    return {name: words if len(words) > 1 else words[0]}


def _of_the_agent() -> dict[str, Any]:
    """A sweep's parameters. Its command may leave some out: false switches, or all of them."""
    path = os.environ.get("WANDB_SWEEP_PARAM_PATH")
    if not (path and os.path.isfile(path)):
        return {}
    entries = read_document(path, limits.MAX_SETTINGS_BYTES).items()
    return options.flatten(
        {k: v["value"] for k, v in entries if isinstance(v, dict) and "value" in v}
    )
