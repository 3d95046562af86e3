"""What a part's setting can be: fixed, scheduled, controlled or trained; each with an error."""

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, require_distinct, suggestion
from qornn_torch.notation import number, whole_number
from qornn_torch.tensors import TensorLike, plain

_KINDS = {"value": (), "control": (), "train": ("start", "period")}
_FIRST_SIZE = 0.1  # Of a trained setting that is no angle. More, and a loop would amplify.
_OFF_THE_END = 1e-5  # A sine has no slope at the ends of its range.


@dataclass(frozen=True)
class Fixed:
    """A number, or a list that repeats as a schedule. Needed only to give it an ``error``."""

    value: TensorLike | str
    error: float = 0.0

    def to_dict(self) -> Any:
        return (
            {"value": plain(self.value), "error": self.error} if self.error else plain(self.value)
        )


@dataclass(frozen=True)
class Control:
    """Taken at each step from this ``column`` of the call's ``controls``."""

    column: int
    error: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        return {"control": self.column, **({"error": self.error} if self.error else {})}


@dataclass(frozen=True)
class Trained:
    """Trained, and from ``low`` to ``high`` by construction.

    ``start`` is the first value, which is otherwise random. ``period`` trains a schedule.
    """

    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    start: TensorLike | None = None
    period: int | None = None
    error: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        is_free = self.low is None and self.high is None
        options = {"start": plain(self.start), "period": self.period, "error": self.error or None}
        given = {key: value for key, value in options.items() if value is not None}
        return {"train": is_free or [self.low, self.high], **given}


Setting: TypeAlias = Fixed | Control | Trained


class Quantity(NamedTuple):
    """What a setting stands for: the values that make sense, and the one if it is left out."""

    default: float | None = None
    low: float = -math.inf
    high: float = math.inf
    is_angle: bool = False

    def within(self, setting: Trained) -> "Quantity":
        if setting.low is None or setting.high is None:
            return self
        return Quantity(None, setting.low, setting.high)

    def value_of(self, weight: Tensor) -> Tensor:
        if self.high < math.inf:
            value = self.low + (self.high - self.low) * (1 + weight.sin()) / 2
            return value + (value.clamp(self.low, self.high) - value).detach()  # Rounding.
        return weight if self.low == -math.inf else self.low + weight.square()

    def weight_of(self, value: Tensor) -> Tensor:
        if self.high < math.inf:
            angle = (2 * (value - self.low) / (self.high - self.low) - 1).clamp(-1, 1).asin()
            return angle.clamp(_OFF_THE_END - math.pi / 2, math.pi / 2 - _OFF_THE_END)
        return value if self.low == -math.inf else (value - self.low).sqrt().clamp(min=_OFF_THE_END)

    def random_weight(self, like: Tensor) -> Tensor:
        uniform = 2 * torch.rand_like(like) - 1
        if self.high < math.inf:
            return uniform.asin()
        return uniform * (math.pi if self.is_angle else _FIRST_SIZE)


def key_of(text: Any) -> str:
    """A name in the one spelling that is compared."""
    return "_".join(str(text).strip().lower().replace("-", " ").split())


def by_key(given: Mapping[Any, Any]) -> dict[str, Any]:
    require_distinct((key_of(key), str(key)) for key in given)
    return {key_of(key): value for key, value in given.items()}


def known_entries(given: Mapping[Any, Any], known: Collection[str], what: str) -> dict[str, Any]:
    entries = by_key(given)
    if unknown := [key for key in entries if key not in known]:
        hint = "Use a decimal point." if unknown[0].isdecimal() else suggestion(unknown[0], known)
        raise InputError(f"unknown {what} {unknown[0]!r:.40}. {hint}")
    return entries


def checked_setting(given: Any, name: str, quantity: Quantity) -> Setting:
    """A setting in any of its forms, as one of the three classes with plain numbers."""
    given = plain(given.to_dict() if isinstance(given, Setting) else given)
    given = given if isinstance(given, dict) else {"value": given}
    entries = known_entries(given, [*_KINDS, *_KINDS["train"], "error"], f"entry of {name}")
    error = number(entries.pop("error", 0), f"the error of {name}")
    limits.require_number(f"the error of {name}", error, 0)
    if key_of(entries.get("train")) in ("false", "no"):
        del entries["train"]
        if "start" in entries and "value" not in entries:  # A trained setting that is held.
            entries["value"] = entries.pop("start")
            entries.pop("period", None)
    kinds = [kind for kind in _KINDS if kind in entries]
    if len(kinds) != 1 or entries.keys() - {kinds[0], *_KINDS[kinds[0]]}:
        raise InputError(
            f"{name} must have one of value, control and train, and only train takes start and "
            f"period, but it has {', '.join(entries) or 'none'}."
        )
    if "value" in entries:
        return Fixed(_values(entries["value"], name, quantity), error)
    if "control" in entries:
        column = whole_number(entries["control"], f"the control of {name}")
        limits.require_count(f"the control of {name}", column, 0, limits.MAX_PARTS)
        return Control(column, error)
    return _trained(entries, name, quantity, error)


def _trained(entries: dict[str, Any], name: str, quantity: Quantity, error: float) -> Trained:
    low = high = start = period = None
    if isinstance(span := entries["train"], list) and len(span) == 2:
        low, high = _values(span, f"the range of {name}", quantity)
        if not low < high:
            raise InputError(f"the range of {name}, from {low:g} to {high:g}, is empty.")
    elif key_of(span) not in ("true", "yes"):
        raise InputError(f"train of {name} must be true or [low, high], but is {span!r:.60}.")
    if "period" in entries:
        period = whole_number(entries["period"], f"the period of {name}")
        limits.require_count(f"the period of {name}", period, 1, limits.MAX_PERIOD)
    if "start" in entries:
        allowed = quantity.within(Trained(low, high))
        start = _values(entries["start"], f"the start of {name}", allowed)
        if isinstance(start, list) and len(start) != (period := period or len(start)):
            raise InputError(f"the start of {name} has {len(start)} values, not {period}.")
    return Trained(low, high, start=start, period=period, error=error)


def _values(given: Any, name: str, quantity: Quantity) -> Any:
    def checked(value: Any) -> float:
        return limits.require_number(name, number(value, name), quantity.low, quantity.high)

    if not isinstance(given, list):
        return checked(given)
    if not given:
        raise InputError(f"the schedule of {name} is empty.")
    limits.require_count(f"the length of the schedule of {name}", len(given), 1, limits.MAX_PERIOD)
    return [*map(checked, given)]
