"""YAML and JSON that people type. Every value stays text, for its reader to interpret."""

import json
from typing import Any

import yaml

from qornn_torch.errors import InputError
from qornn_torch.files.reading import PathLike, read_text

_MOST_ALIASES = 16


class _TextLoader(yaml.BaseLoader):
    """Builds no object, and keeps values as text: YAML reads 1e-3 as a word and 010 as 8."""

    aliases = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.aliases += self.check_event(yaml.AliasEvent)
        if self.aliases > _MOST_ALIASES:  # They can make a small file stand for a huge one.
            raise yaml.YAMLError(f"it has more than {_MOST_ALIASES} aliases")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        _without_repeats([(str(key.value), None) for key, _ in node.value])
        return super().construct_mapping(node, deep)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if len(set(names)) < len(names):
        raise yaml.YAMLError(f"{max(names, key=names.count)} is given twice")
    return dict(pairs)


def parse_document(text: str, name: PathLike) -> Any:
    text = text.replace("\xa0", " ")
    try:
        try:
            return json.loads(
                text, parse_int=str, parse_float=str, object_pairs_hook=_without_repeats
            )
        except ValueError:
            return yaml.load(text.expandtabs(4), _TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = f"{getattr(error, 'problem', '')} in line {mark.line + 1}" if mark else error
        hint = " Does it mix tabs and spaces?" if "\t" in text else ""
        raise InputError(
            f"{name} is not valid YAML: {' '.join(str(reason).split())}.{hint}"
        ) from None


def read_document(path: PathLike, most_bytes: int) -> dict[str, Any]:
    content = parse_document(read_text(path, most_bytes), path)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form 'name: value'.")
    return content
