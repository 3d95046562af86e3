"""An experiment: a setup with unknowns and the files of its records, as users type them."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qornn_torch import limits
from qornn_torch.errors import InputError, suggestion
from qornn_torch.files.reading import require_format
from qornn_torch.files.stored.documents import read_document
from qornn_torch.files.stored.setups import read_setup
from qornn_torch.lab import Counts, Homodyne, NoiseSpectrum, Transmission
from qornn_torch.lab.records.record import Record
from qornn_torch.optics.checking import about
from qornn_torch.optics.settings import by_key, key_of, known_entries
from qornn_torch.text.numbers import number, whole_number

FORMAT = 2
KINDS: dict[str, Any] = {
    kind.kind: kind for kind in (Counts, Homodyne, NoiseSpectrum, Transmission)
}

_MAY_BE_FILES = (*KINDS, "vacuum", "dark", "pulse", "angle", "controls")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Experiment(NamedTuple):
    """Each record has its file under the name of its kind, and its options as they were typed."""

    setup: dict[str, Any]
    records: list[dict[str, Any]]
    seed: int = 0
    starts: int | None = None

    def loaded(self) -> list[Record]:
        found = []
        for position, entry in enumerate(self.records, 1):
            with about(f"Record {position}"):
                found.append(_loaded(entry))
        return found


def options_of(kind: str) -> list[str]:
    functions = KINDS[kind].from_file, KINDS[kind].__init__
    given = [each for f in functions for each in inspect.signature(f).parameters.values()]
    return [
        *dict.fromkeys(p.name for p in given if p.default is not p.empty and p.name != "weights")
    ]


def read_experiment(path: Path) -> Experiment:
    """An experiment's file, a fit's folder, or a setup's file, which has no records."""
    path = path / "config.yaml" if path.is_dir() else path
    content = by_key(read_document(path, limits.MAX_SETUP_BYTES))
    if not content.keys() & {"setup", "records"}:
        return Experiment(read_setup(path), [])
    with about(f"In {path}"):
        version = whole_number(content.get("format", FORMAT), "format")
        require_format("it", version, FORMAT)
        known = ("format", "task", "name", "note", "setup", "records", "seed", "starts")
        entries = {
            k: v for k, v in known_entries(content, known, "entry").items() if not _is_unset(v)
        }
        if not isinstance(setup := entries.get("setup"), str | Mapping):
            raise InputError("it needs a setup: a file's name, or the setup itself.")
        if not isinstance(listed := entries.get("records", []), list):
            raise InputError("records must be a list, with a dash before each.")
        records = [_entry(each, path.parent) for each in listed]
        for record in records:
            if version == 1 and Transmission.kind in record:  # It knew only linear baselines.
                record.setdefault("baseline_in_db", False)
        return Experiment(
            read_setup(_beside(setup, path.parent)),
            records,
            whole_number(entries.get("seed", 0), "seed"),
            whole_number(entries["starts"], "starts") if "starts" in entries else None,
        )


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and key_of(value) in ("", "none", "null", "~"))


def _beside(value: Any, folder: Path) -> Any:
    is_there = (
        isinstance(value, str) and value and os.path.exists(folder / os.path.expanduser(value))
    )
    return str((folder / os.path.expanduser(value)).absolute()) if is_there else value


def _entry(given: Any, folder: Path) -> dict[str, Any]:
    entries = by_key(given) if isinstance(given, Mapping) else {}
    named = [key for key in ("record", "kind", "type") if key in entries]
    if len(named) == 1 and "file" in entries:
        typed = key_of(entries.pop(named[0])).replace("_", "")
        kind = next((kind for kind in KINDS if kind.replace("_", "") == typed), None)
        if kind is None or kind in entries:
            raise InputError(
                f"there is no kind of record {typed!r:.40}. {suggestion(typed, KINDS)}"
            )
        entries[kind] = entries.pop("file")
    if len(entries.keys() & KINDS) != 1:
        raise InputError(
            f"each record names its file under one of {', '.join(KINDS)}, as in "
            f"{{counts: shots.csv}}."
        )
    return {k: _beside(v, folder) if may_be_file(k, entries) else v for k, v in entries.items()}


def may_be_file(option: str, record: Mapping[str, Any]) -> bool:
    """Dark counts are numbers or variables, even where a file has a variable's name."""
    return option in _MAY_BE_FILES and not (option == "dark" and Counts.kind in record)


def _loaded(entry: dict[str, Any]) -> Record:
    (kind,) = entry.keys() & KINDS
    options = known_entries(
        {k: v for k, v in entry.items() if k != kind}, options_of(kind), f"option of {kind}"
    )
    if not isinstance(entry[kind], str):
        raise InputError(f"{kind} must be a file's name.")
    typed = {
        name: None if _is_unset(value) else _TYPES.get(name, lambda v, _: v)(value, name)
        for name, value in options.items()
        if name == "baseline" or not _is_unset(value)
    }
    return KINDS[kind].from_file(entry[kind], **typed)


def _nested(read: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    def convert(value: Any, name: str) -> Any:
        return (
            [convert(item, name) for item in value]
            if isinstance(value, list)
            else read(value, name)
        )

    return convert


def _truth(value: Any, name: str) -> bool:
    if key_of(value) not in _TRUTHS:
        raise InputError(f"{name} must be true or false, not {value!r:.40}.")
    return _TRUTHS[key_of(value)]


def _number_or_text(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return _nested(number)(value, name)
    try:
        return number(value, name)
    except InputError:
        if not isinstance(value, str):
            raise
        return str(value)


def _truth_or_name(value: Any, name: str) -> bool | str:
    return _TRUTHS.get(key_of(value), key_of(value))


_WHOLE = "steps", "detectors", "wire", "wires", "baseline", "skip"
_TYPES: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(_WHOLE, _nested(whole_number)),
    **dict.fromkeys(["clicks", "histogram", "steady", "baseline_in_db"], _truth),
    **dict.fromkeys(["vacuum", "sigma", "controls", "pulse"], _number_or_text),
    "dark": _nested(_number_or_text),
    "shared_baseline": _truth_or_name,
}
