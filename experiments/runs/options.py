"""Options as users type them, on the command line or in a YAML file. Both become the same flags."""

import difflib
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import yaml

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, read_text, require_format

FORMAT = 1
FILE_OPTIONS = ("model.channel", "data.file")

_MOST_ALIASES = 16
_WORDS = {"": "null", "~": "null", "none": "null", "yes": "true", "no": "false"}
_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?([eE]\+?0?\d)?")


class _TextLoader(yaml.BaseLoader):
    """Builds no object, and keeps values as text: YAML reads 1e-3 as a word and 010 as 8."""

    aliases = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.aliases += self.check_event(yaml.AliasEvent)
        if self.aliases > _MOST_ALIASES:  # They can make a small file stand for a huge one.
            raise yaml.YAMLError(f"it has more than {_MOST_ALIASES} aliases")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [str(key.value) for key, _ in node.value]
        if len(set(names)) < len(names):
            raise yaml.YAMLError(f"{max(names, key=names.count)} is given twice")
        return super().construct_mapping(node, deep)


def read_options(path: PathLike) -> dict[str, Any]:
    """A YAML or JSON file's entries under dotted names. Files are looked for beside it first."""
    text = read_text(path, limits.MAX_SETTINGS_BYTES).replace("\xa0", " ")
    try:
        content = yaml.load(text.expandtabs(4), _TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = f"{getattr(error, 'problem', '')} in line {mark.line + 1}" if mark else error
        hint = " Does it mix tabs and spaces?" if "\t" in text else ""
        raise InputError(
            f"{path} is not valid YAML: {' '.join(str(reason).split())}.{hint}"
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form 'name: value'.")
    options = flatten(content)
    require_format(path, _tidy(str(options.pop("format", FORMAT))), str(FORMAT))

    def beside(value: Any) -> Any:
        if isinstance(value, list):
            return [beside(each) for each in value]
        candidate = Path(path).parent / str(value)
        return str(candidate) if len(str(value)) < 255 and candidate.is_file() else value

    return {name: beside(v) if name.endswith(FILE_OPTIONS) else v for name, v in options.items()}


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        name = prefix + re.sub("[ -]", "_", key.strip().lower())
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{name}.")
        elif value != "" or name not in ("model", "data", "trainer"):  # Not an empty section.
            flat[name] = value
    return flat


def as_flags(options: Mapping[str, Any]) -> list[str]:
    return [f"--{name}={_as_text(name, value)}" for name, value in options.items()]


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_as_text('', each) for each in value)}]"
    text = str(value).strip()
    if name in (*FILE_OPTIONS, "out") and text.lower() not in _WORDS:
        return text
    return _tidy(text)


def _tidy(text: str) -> str:
    """Other spellings of the same value: None from a wandb agent, 1e3 for a count, capitals."""
    text = text.strip().lower()
    if _WHOLE_NUMBER.fullmatch(text) and len(text) < 16:
        return str(int(float(text)))
    return _WORDS.get(text, text)


def require_known(name: str, known: Collection[str], where: str = "") -> None:
    if name in known:
        return
    same_ending = [each for each in known if each.rpartition(".")[2] == name.rpartition(".")[2]]
    close = same_ending or difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    close = close or [each for each in known if _resembles(name, each)]
    hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
    raise InputError(f"Unknown option {name}{where}. {hint}")


def _resembles(name: str, option: str) -> bool:
    """Whether the last part is a misspelling, the start or the initials of the option's."""
    typed, right = name.rpartition(".")[2], option.rpartition(".")[2]
    initials = "".join(word[0] for word in right.split("_"))
    is_close = bool(difflib.get_close_matches(typed, [right], cutoff=0.75))
    return is_close or typed == initials or (len(typed) > 2 and right.startswith(typed))
