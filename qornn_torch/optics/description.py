"""A setup as a checked value, and as the plain dict that YAML and JSON hold."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, suggestion
from qornn_torch.notation import whole_number
from qornn_torch.optics.parts import PARTS, Delay, Mesh, Part
from qornn_torch.optics.settings import Trained, by_key, key_of, known_entries
from qornn_torch.tensors import plain

FORMAT = 1

_KEYS = ("format", "io_modes", "loops", "parts", "name", "note")


class Setup(NamedTuple):
    io_modes: int
    loops: list[int]
    parts: list[Part]

    @property
    def lengths(self) -> tuple[int, ...]:
        """Of the loops, and then of the delay lines."""
        delays = [part.options["steps"] for part in self.parts if isinstance(part, Delay)]
        return *self.loops, *filter(None, delays)

    def place(self, index: int) -> str:
        return _place(index, self.parts[index].kind())

    def to_dict(self) -> dict[str, Any]:
        parts = [part.to_dict() for part in self.parts]
        return {
            "format": FORMAT,
            "io_modes": self.io_modes,
            "loops": list(self.loops),
            "parts": parts,
        }


def checked_setup(io_modes: Any, loops: Any, parts: Iterable[Part | Mapping[str, Any]]) -> Setup:
    def count(value: Any, name: str) -> int:
        return limits.require_count(name, whole_number(value, name), 1)

    loops = plain(loops) if isinstance(plain(loops), list) else [plain(loops)]
    setup = Setup(
        count(plain(io_modes), "io_modes"), [count(n, "A length in loops") for n in loops], []
    )
    parts = list(parts)
    limits.require_count("The number of parts", len(parts), 0, limits.MAX_PARTS)
    places: dict[int, list[int]] = {}
    for index, given in enumerate(parts):
        kind = None
        try:
            part = given if isinstance(given, Part) else _part(given)
            kind = part.kind()
            setup.parts.append(checked := part.checked(setup.io_modes + len(loops)))
        except InputError as error:
            raise type(error)(f"{_place(index, kind)}: {error}") from None
        own = by_key(part.options)
        trained = [own[name] for name, each in checked.options.items() if isinstance(each, Trained)]
        for each in [given] if isinstance(part, Mesh) else trained:
            places.setdefault(id(each), []).append(index)
    if shared := next((found for found in places.values() if len(found) > 1), None):
        warnings.warn(
            f"{setup.place(shared[0])} and {setup.place(shared[1])} were given the same trained "
            "setting, but each gets a value of its own. Write it anew for each to say so.",
            InputWarning,
            stacklevel=3,
        )
    modes = setup.io_modes + sum(setup.lengths)
    name = "The number of modes (the I/O modes, and one for each step of every loop and delay)"
    limits.require_count(name, modes, 1, limits.MAX_MODES, 32 * modes**2)
    return setup


def setup_from(description: Mapping[str, Any]) -> Setup:
    if not isinstance(description, Mapping):
        raise InputError("A setup is a mapping with io_modes, loops and parts.")
    version = next((v for key, v in description.items() if key_of(key) == "format"), FORMAT)
    if whole_number(version, "format") != FORMAT:
        raise InputError(
            f"The setup has format {version}, but this version of qornn-torch reads format "
            f"{FORMAT}. A newer version may read it."
        )
    entries = known_entries(description, _KEYS, "entry of the setup")
    if missing := [key for key in ("io_modes", "parts") if key not in entries]:
        raise InputError(f"The setup lacks {' and '.join(missing)}.")
    loops, parts = plain(entries.get("loops")), entries["parts"]
    parts = list(parts) if isinstance(parts, list | tuple) else plain(parts)
    loops, parts = ([] if v in (None, "", "none", "null", "~") else v for v in (loops, parts))
    if not isinstance(parts, list):
        raise InputError("parts must be a list, with a dash before each part.")
    return checked_setup(entries["io_modes"], loops, parts)


def _part(given: Any) -> Part:
    entries = by_key(given) if isinstance(given, Mapping) else {}
    if "part" not in entries:
        raise InputError("it must name its part, as in {part: loss, wires: [0], efficiency: 0.9}.")
    kind = key_of(entries.pop("part"))
    found = {name.replace("_", ""): part for name, part in PARTS.items()}.get(kind.replace("_", ""))
    if found is None:
        raise InputError(f"unknown part {kind!r:.40}. {suggestion(kind, PARTS)}")
    known_entries(entries, ["wires", *found.quantities, *found.fixed_options], f"setting of {kind}")
    if "wires" not in entries:
        raise InputError(f"this {kind} has no wires.")
    part = found(entries.pop("wires"))
    part.options = entries
    return part


def _place(index: int, kind: str | None) -> str:
    return f"Part {index + 1} (parts[{index}]{f', {kind}' if kind else ''})"
