"""From a setting as it was given, with its units, to one of the classes with plain numbers."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning
from qornn_torch.optics import formulas
from qornn_torch.optics.quantities import Quantity, Scale
from qornn_torch.optics.settings import (
    Control,
    Fixed,
    Formula,
    Setting,
    Trained,
    key_of,
    known_entries,
)
from qornn_torch.tensors import plain
from qornn_torch.text.numbers import AfterComma, number, whole_number

_KINDS = {"value": (), "control": (), "train": ("start", "period", "prior")}
_SURELY_DEGREES = 15


@contextmanager
def about(what: str) -> Iterator[None]:
    """Say in any error what it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{what}: {error}") from None


class _Numbers:
    """Reads the numbers of one setting, which share a unit."""

    def __init__(self, quantity: Quantity) -> None:
        self.quantity = quantity
        self.scale: Scale | None = None
        self._bare: float | None = None
        self._dimensions: set[formulas.Dimension] = set()

    def one(self, given: Any, name: str, is_deviation: bool = False) -> float:
        if (value := _plain_number(given, name)) is not None:
            if value and not (isinstance(given, str) and ("pi" in given.lower() or "π" in given)):
                self._bare = value
        else:
            with about(name):
                value = self._with_unit(given, is_deviation)
        if self.scale and self._bare is not None:
            raise InputError(
                f"{name}: {self._bare:g} has no unit, beside numbers in {self.scale.symbol}. "
                "Give each its unit."
            )
        return value

    def _with_unit(self, text: str, is_deviation: bool) -> float:
        tree, names, units = formulas.parsed(text)
        if names:
            raise InputError(f"it must be a number, not arithmetic in {min(names)}.")
        nothing: Any = None
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        value = float(formulas.value_of(tree, nothing, like))
        dimension = formulas.dimension_of(tree, nothing)
        formulas.warn_of_bare_terms(text, nothing, nothing)
        own = [unit for unit in units if formulas.Dimension.of(unit) == dimension]
        own = own or ([dimension.base_unit] if dimension.base_unit else [])
        scale = self.quantity.scale(own[0]) if own else None
        if is_deviation and scale and scale.size is None:
            raise InputError("it can't be in dB for an efficiency. Give all its numbers in %.")
        if dimension.tag == "decibels":
            self.quantity.require_clear_sign(value)
        self._dimensions |= {dimension} if own and self.quantity.kind == "any" else set()
        if any(dimension.powers) and not own:
            raise InputError(
                f"it is {dimension}, which no number can be. Keep it plain, and put the units "
                "into the formula that uses it."
            )
        if len(self._dimensions) > 1:
            raise InputError("its numbers must all be in one kind of unit.")
        self.scale = self.scale or scale
        return self.quantity.converted(value, dimension)

    def deviation(self, given: Any, name: str) -> float:
        # A deviation with a unit may stand beside plain values, which are then shown plainly.
        own = self if self.scale else _Numbers(self.quantity)
        value = limits.require_number(name, own.one(given, name, is_deviation=True), 0)
        if value and self.scale and self.scale.size is None:
            self.scale = None  # It has no one size in dB.
        if own is not self and own.scale and self.quantity.kind == "any" and own.scale.size != 0.01:
            raise InputError(f"{name} has a unit, so the values need one too.")
        return value

    def values(self, given: Any, name: str, allowed: Quantity) -> Any:
        if given == []:
            raise InputError(f"the schedule of {name} is empty.")
        listed = given if isinstance(given, list) else [given]
        limits.require_count(
            f"the length of the schedule of {name}", len(listed), 1, limits.MAX_PERIOD
        )
        found = [limits.require_number(name, self.one(v, name), *allowed[1:3]) for v in listed]
        largest = max(found, key=abs)
        if (
            allowed.is_angle
            and abs(largest) >= _SURELY_DEGREES
            and all(map(float.is_integer, found))
        ):
            message = (
                f"{name} reaches {largest:g}, which is taken as radians. For degrees, add deg."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return found if isinstance(given, list) else found[0]


def _plain_number(given: Any, name: str) -> float | None:
    """None for text that may be more than a number."""
    try:
        return number(given, name)
    except InputError:
        if isinstance(given, AfterComma) or not isinstance(given, str):
            raise
        return None


def _has_variables(given: Any, name: str) -> bool:
    texts = [v for v in (given if isinstance(given, list) else [given]) if isinstance(v, str)]
    unread = [text for text in texts if _plain_number(text, name) is None]
    with about(name):
        return any(formulas.parsed(text).names for text in unread)


def checked_setting(given: Any, name: str, quantity: Quantity) -> Setting:
    given = plain(given.to_dict() if isinstance(given, Setting) else given)
    given = given if isinstance(given, dict) else {"value": given}
    entries = known_entries(given, [*_KINDS, *_KINDS["train"], "error"], f"entry of {name}")
    error, numbers = entries.pop("error", 0), _Numbers(quantity)
    if key_of(entries.get("train")) in ("false", "no"):
        del entries["train"]
        if "start" in entries and "value" not in entries:  # A trained setting that is held.
            entries = {"value": entries["start"]} | {
                k: entries[k] for k in entries.keys() & {"control"}
            }
    kinds = [kind for kind in _KINDS if kind in entries]
    if len(kinds) != 1 or entries.keys() - {kinds[0], *_KINDS[kinds[0]]}:
        raise InputError(
            f"{name} must have one of value, control and train, and only train takes start, "
            f"period and prior, but it has {', '.join(entries) or 'none'}."
        )
    if "train" in entries:
        return _trained(entries, name, numbers, error)
    if "control" in entries:
        column = whole_number(entries["control"], f"the control of {name}")
        limits.require_count(f"the control of {name}", column, 0, limits.MAX_PARTS)
        return Control(column, numbers.deviation(error, f"the error of {name}"))
    if _has_variables(value := entries["value"], name):
        listed = value if isinstance(value, list) else [value]
        limits.require_count(
            f"the length of the schedule of {name}", len(listed), 1, limits.MAX_PARTS
        )
        texts = [str(v).strip() if isinstance(v, str) else repr(number(v, name)) for v in listed]
        deviation = numbers.deviation(error, f"the error of {name}")
        return Formula(texts if isinstance(value, list) else texts[0], deviation)
    value = numbers.values(value, name, quantity)
    deviation = numbers.deviation(error, f"the error of {name}")
    return Fixed(value, deviation, scale=numbers.scale)


def _trained(entries: dict[str, Any], name: str, numbers: _Numbers, error: Any) -> Trained:
    low = high = start = period = prior = None
    quantity = numbers.quantity
    if isinstance(span := entries["train"], list) and len(span) == 2:
        low, high = numbers.values(span, f"the range of {name}", quantity)
        if not low < high:
            raise InputError(f"the range of {name}, from {span[0]} to {span[1]}, is empty.")
    elif key_of(span) not in ("true", "yes"):
        raise InputError(f"train of {name} must be true or [low, high], but is {span!r:.60}.")
    if "period" in entries:
        period = whole_number(entries["period"], f"the period of {name}")
        limits.require_count(f"the period of {name}", period, 1, limits.MAX_PERIOD)
    if "start" in entries:
        allowed = quantity.within(Trained(low, high))
        start = numbers.values(entries["start"], f"the start of {name}", allowed)
        if isinstance(start, list) and len(start) != (period := period or len(start)):
            raise InputError(f"the start of {name} has {len(start)} values, not {period}.")
    if "prior" in entries:
        if not (isinstance(given := entries["prior"], list) and len(given) == 2):
            raise InputError(f"the prior of {name} must be [mean, deviation], not {given!r:.60}.")
        mean = numbers.values(given[0], f"the prior of {name}", quantity)
        spread = numbers.deviation(given[1], f"the prior's deviation of {name}")
        prior = [
            mean,
            limits.require_number(
                f"the prior's deviation of {name}", spread, 0, math.inf, exclusive=True
            ),
        ]
    kind = numbers.scale.unit.kind if numbers.scale else quantity.kind
    if kind in ("time", "frequency", "power") and low is None:
        raise InputError(f"{name} is a {kind}, and needs a range: train: [low, high].")
    deviation = numbers.deviation(error, f"the error of {name}")
    return Trained(
        low, high, start=start, period=period, error=deviation, prior=prior, scale=numbers.scale
    )
