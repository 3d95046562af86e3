"""A setup as a checked value, and as the plain dict that YAML and JSON hold."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, require_distinct, suggestion
from qornn_torch.optics.checking import about, checked_setting
from qornn_torch.optics.parts import PARTS, Delay, Duration, Mesh, Part
from qornn_torch.optics.quantities import Quantity
from qornn_torch.optics.settings import (
    Control,
    Fixed,
    Formula,
    Trained,
    by_key,
    key_of,
    known_entries,
)
from qornn_torch.optics.variables import TIME_STEP, Variables, named_in
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import number, whole_number

FORMAT = 2
JOINT = "joint_errors"

_KEYS = ("format", "io_modes", "loops", "parts", "name", "note", TIME_STEP, "variables", JOINT)
_NOTHING = (None, "", "none", "null", "~")


class Setup(NamedTuple):
    io_modes: int
    loops: list[int]
    parts: list[Part]
    variables: Variables = Variables()
    joint_errors: Mapping[str, list[float]] = {}

    @property
    def lengths(self) -> tuple[int, ...]:
        """Of the loops, and then of the delay lines."""
        delays = [part.options["steps"] for part in self.parts if isinstance(part, Delay)]
        return tuple(int(length) for length in (*self.loops, *delays) if length)

    def place(self, index: int) -> str:
        return _place(index, self.parts[index].kind())

    def formulas(self) -> list[tuple[str, Formula, Quantity]]:
        """The parts' settings that follow from variables, each with its place."""
        return [
            (f"{self.place(index)}: {name}", part.options[name], quantity)
            for index, part in enumerate(self.parts)
            for name, quantity in part.quantities.items()
            if isinstance(part.options[name], Formula)
        ]

    def unused(self) -> list[str]:
        """The trained variables that no part follows from. A fit's records may name them."""
        used = self.variables.used_by(formula for _, formula, _ in self.formulas())
        return [n for n, s in self.variables.items() if isinstance(s, Trained) and n not in used]

    def to_dict(self) -> dict[str, Any]:
        """In the oldest format that holds it."""
        variables = {name: setting.to_dict() for name, setting in self.variables.items()}
        named = {TIME_STEP: variables.pop(TIME_STEP, None), "variables": variables or None}
        settings = (setting for part in self.parts for setting in part.options.values())
        is_new = self.variables or any(
            getattr(s, "scale", None) or getattr(s, "prior", None) for s in settings
        )
        return {
            "format": FORMAT if is_new or self.joint_errors else 1,
            "io_modes": self.io_modes,
            "loops": [getattr(length, "text", length) for length in self.loops],
            **{key: value for key, value in named.items() if value is not None},
            "parts": [part.to_dict() for part in self.parts],
            **({JOINT: plain(self.joint_errors)} if self.joint_errors else {}),
        }


def checked_setup(
    io_modes: Any,
    loops: Any,
    parts: Iterable[Part | Mapping[str, Any]],
    variables: Any = None,
    time_step: Any = None,
    joint_errors: Any = None,
) -> Setup:
    io_modes = limits.require_count("io_modes", whole_number(plain(io_modes), "io_modes"), 1)
    loops = plain(loops) if isinstance(plain(loops), list) else [plain(loops)]
    parts = list(parts)
    limits.require_count("The number of parts", len(parts), 0, limits.MAX_PARTS)
    found: dict[str, Any] = {}
    unchecked = []
    for index, given in enumerate(parts):
        with about(_place(index, None)):
            part = given if isinstance(given, Part) else _part(given)
            unchecked.append(
                part.with_options({k: named_in(v, found) for k, v in by_key(part.options).items()})
            )
    named = _variables(variables, time_step, found)
    lengths = [_steps(length, "A length in loops", named) for length in loops]
    for length in lengths:
        limits.require_count("A length in loops", length, 1)
    setup = Setup(io_modes, lengths, [], named)
    for index, part in enumerate(unchecked):
        with about(_place(index, part.kind())):
            if isinstance(part, Delay) and "steps" in part.options:
                part.options["steps"] = _steps(plain(part.options["steps"]), "steps", named)
            setup.parts.append(part.checked(io_modes + len(loops)))
    _warn_of_sharing(setup, parts)
    named.check(setup.formulas())
    modes = setup.io_modes + sum(setup.lengths)
    name = "The number of modes (the I/O modes, and one for each step of every loop and delay)"
    limits.require_count(name, modes, 1, limits.MAX_MODES, 32 * modes**2)
    return setup._replace(joint_errors=_joint_errors(joint_errors or {}))


def _joint_errors(given: Any) -> dict[str, list[float]]:
    lists: Any = plain(given).values() if isinstance(given, Mapping) else [None]
    if not all(isinstance(each, list) and each for each in lists) or len({*map(len, lists)}) > 1:
        raise InputError(f"{JOINT} must give each setting a list, and all of one length.")
    return {
        str(name): [number(value, f"An entry of {JOINT}") for value in values]
        for name, values in zip(given, lists, strict=True)
    }


def _variables(given: Any, time_step: Any, found: dict[str, Any]) -> Variables:
    """Those that are listed, the time step, and the named ``Trained`` that were ``found``."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("variables must be a mapping, as in {pump: {train: [0, 1]}}.")
    listed = dict(given)
    if time_step is not None and not (TIME_STEP in listed and key_of(time_step) == TIME_STEP):
        require_distinct((key_of(name), str(name)) for name in [*listed, TIME_STEP])
        listed[TIME_STEP] = time_step
    for name, value in listed.items():
        if (text := named_in(value, found)) is not value and text == name:
            continue  # It is listed under its own name.
        if name in found:
            raise InputError(f"Two different settings are called {name}.")
        found[name] = text
    variables = Variables({TIME_STEP if key_of(k) == TIME_STEP else k: v for k, v in found.items()})
    if TIME_STEP in variables:
        for setting in (
            variables[n] for n in {TIME_STEP, *variables.sources(variables[TIME_STEP])}
        ):
            is_listed = isinstance(getattr(setting, "value", 0), list)
            if isinstance(setting, Control) or is_listed or getattr(setting, "period", None):
                raise InputError("time_step must not change from step to step.")
        if getattr(variables[TIME_STEP], "value", 1) == 0:
            raise InputError("time_step must be above 0.")
    return variables


def _steps(given: Any, name: str, variables: Variables) -> int:
    """A whole number, or a time that is a whole number of time steps."""
    if not (isinstance(given, str) and re.search(r"\d\s*[^\W\d_]*s(ec\w*)?\b", given.lower())):
        return whole_number(given, name)
    seconds = checked_setting(given, name, Quantity(None, 0, kind="time"))
    if (step := variables.constant(TIME_STEP)) is None or type(seconds) is not Fixed:
        raise InputError(f"{name} is {given:.40}, which needs a fixed time_step.")
    count = seconds.value / step
    if not count < 1e9 or abs(count - round(count)) > 1e-6 * max(count, 1):
        raise InputError(
            f"{name} is {given:.40}, which is {count:.7g} time steps: no whole number."
        )
    steps = Duration(round(count))
    steps.text = str(given).strip()
    return steps


def _warn_of_sharing(setup: Setup, given: list[Any]) -> None:
    places: dict[int, list[int]] = {}
    for index, (part, original) in enumerate(zip(setup.parts, given, strict=True)):
        own = by_key(original.options if isinstance(original, Part) else original)
        trained = [own[name] for name, each in part.options.items() if isinstance(each, Trained)]
        for each in [original] if isinstance(part, Mesh) else trained:
            places.setdefault(id(each), []).append(index)
    if shared := next((found for found in places.values() if len(found) > 1), None):
        warnings.warn(
            f"{setup.place(shared[0])} and {setup.place(shared[1])} were given the same trained "
            "setting, but each gets a value of its own. For one value, give it a name.",
            InputWarning,
            stacklevel=4,
        )


def setup_from(description: Mapping[str, Any]) -> Setup:
    if not isinstance(description, Mapping):
        raise InputError("A setup is a mapping with io_modes, loops and parts.")
    version = next((v for key, v in description.items() if key_of(key) == "format"), FORMAT)
    if not 1 <= whole_number(version, "format") <= FORMAT:
        raise InputError(
            f"The setup has format {version}, but this version of qornn-torch reads up to format "
            f"{FORMAT}. A newer version may read it."
        )
    entries = known_entries(description, _KEYS, "entry of the setup")
    if missing := [key for key in ("io_modes", "parts") if key not in entries]:
        raise InputError(f"The setup lacks {' and '.join(missing)}.")
    given = {k: v for k, v in entries.items() if not (isinstance(v, str | None) and v in _NOTHING)}
    if not isinstance(parts := given.get("parts", []), list | tuple):
        raise InputError("parts must be a list, with a dash before each part.")
    named = given.get("variables"), given.get(TIME_STEP), given.get(JOINT)
    return checked_setup(entries["io_modes"], given.get("loops", []), parts, *named)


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
