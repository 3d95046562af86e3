"""Options as users type them, on the command line or in a file, and their typed values."""

import contextlib
import functools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import pydantic

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.experiments.runs.signatures import Option
from qornn_torch.experiments.runs.spelling import require_known
from qornn_torch.files.documents import parse_document, read_document
from qornn_torch.files.reading import PathLike, require_format
from qornn_torch.notation import number, whole_number

FORMAT = 2

_SECTIONS = ("model", "data", "trainer", "grid")
_FILE_OPTIONS = ("model.channel", "model.circuit", "data.file", "start_from")
_WORDS = {"": None, "~": None, "none": None, "null": None, "true": True, "false": False}
_LONGEST_PATH = 255


def read_options(path: PathLike) -> dict[str, Any]:
    """A YAML or JSON file's entries under dotted names. Files are looked for beside it first."""
    options = flatten(read_document(path, limits.MAX_SETTINGS_BYTES))
    version = whole_number(options.pop("format", 1), f"The format of {path}")
    require_format(path, version, FORMAT)
    if version == 1 and "grid.trainer.race" not in options:  # It keeps the result that it gave.
        options.setdefault("trainer.race", False)

    def beside(name: str, value: Any) -> Any:
        if isinstance(value, list) and name.startswith("grid."):
            return [beside(name.removeprefix("grid."), each) for each in value]
        return file_of(name, value, Path(path).parent) or value

    return {name: beside(name, value) for name, value in options.items()}


def file_of(name: str, value: Any, folder: Path = Path()) -> str | None:
    """The absolute path of the input file or run folder that an option names, if it names one."""
    if not isinstance(value, str) or not 0 < len(value) < _LONGEST_PATH or "\0" in value:
        return None
    path = (folder / os.path.expanduser(value)).absolute()
    if name == "model.circuit" and value.isalpha():  # A kind, even beside a folder of that name.
        return None
    is_input = (
        os.path.exists(path) if name in _FILE_OPTIONS else path.suffix and os.path.isfile(path)
    )
    return str(path) if is_input and name.startswith(("model.", "data.", "start_from")) else None


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Sections become dotted names. An option's own value stays whole."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        name = prefix + re.sub("[ -]", "_", str(key).strip())
        if all(part in _SECTIONS for part in name.lower().split(".")):
            section = parse_document(value, name) if isinstance(value, str) else value
            if section not in (None, "", "null", "~", "None") and not isinstance(section, Mapping):
                raise InputError(
                    f"{name} must hold options, as in {{restarts: 8}}, not {value!r:.60}."
                )
            flat |= flatten(section if isinstance(section, Mapping) else {}, f"{name.lower()}.")
        else:
            head, dot, own = name.rpartition(".")
            flat[f"{head.lower()}{dot}{own}" if dot else name.lower()] = value
    return flat


def typed(name: str, option: Option, given: Any) -> Any:
    """The value of an option, from text in any usual spelling or from a value."""
    validate = _adapter(option.annotation).validate_python
    for reading in _readings(given, is_untyped=option.annotation is Any):
        try:
            return validate(reading)
        except pydantic.ValidationError:
            continue
    meaning = f" Its meaning: {option.help}" if option.help else f" It takes {option.annotation}."
    raise InputError(f"{name} can't be {given!s:.60}.{meaning}")


@functools.cache
def _adapter(annotation: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(annotation, config={"arbitrary_types_allowed": True})


def _readings(given: Any, is_untyped: bool) -> Iterator[Any]:
    if isinstance(given, str) and given.strip().startswith(("[", "{", "(")):
        with contextlib.suppress(InputError):
            yield _natural(parse_document(re.sub(r"^\s*\((.*)\)\s*$", r"[\1]", given), "It"))
    if not isinstance(given, str):
        yield from (_natural(given), given) if is_untyped else (given, _natural(given))
    elif is_untyped:
        yield _natural(given)
    else:
        yield from [None] * (_natural(given) is None)
        yield from (given.strip(), given.strip().lower(), _natural(given))


def _natural(value: Any) -> Any:
    """What text stands for when no type says otherwise: None from an agent, 1e3 for a count."""
    if isinstance(value, list):
        return [*map(_natural, value)]
    if isinstance(value, dict):
        return {key: _natural(item) for key, item in value.items()}
    if not isinstance(value, str) or value.strip().lower() in _WORDS:
        return _WORDS[value.strip().lower()] if isinstance(value, str) else value
    try:
        found = number(value, "")
    except InputError:
        return value
    return int(found) if found.is_integer() and "." not in value and abs(found) < 2**53 else found


def known_options(
    given: Mapping[str, Any], known: Collection[str], where: str = ""
) -> dict[str, Any]:
    """``given`` under the names in ``known``, which it may have in another letter case."""
    spellings = {name.lower(): name for name in known} | {name: name for name in known}
    options: dict[str, Any] = {}
    for name, value in given.items():
        if name == "seed_everything":  # Lightning's name for it, where true leaves the choice.
            options |= {} if isinstance(_natural(value), bool | None) else {"seed": value}
            continue
        name = spellings.get(name, spellings.get(name.lower(), name))
        require_known(name, known, where)
        options[name] = value
    return options
