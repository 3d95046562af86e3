"""What a part's setting can be: fixed, scheduled, controlled or trained; each with an error."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, require_distinct, suggestion
from qornn_torch.notation import number, whole_number
from qornn_torch.tensors import TensorLike, is_readable, plain

_KINDS = {"value": (), "control": (), "train": ("start", "period")}
_FIRST_SIZE = 0.1  # Of a trained setting that is no angle. More, and a loop would amplify.
_OFF_THE_END = 1e-5  # A sine has no slope at the ends of its range.
_LEAST_PUSH = 1e-6  # Well above the epsilon of Adam.
_SURELY_DEGREES = 15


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

    def trained_value(self, weight: Tensor) -> Tensor:
        """``value_of``, but a weight that starts at an end of the range can leave it."""
        value = self.value_of(weight)
        is_forward = torch.autograd.forward_ad._current_level >= 0
        if self.low == -math.inf or not (value.requires_grad and is_readable(weight)) or is_forward:
            return value
        is_bounded = self.high < math.inf
        at_an_end = weight.abs() == (math.pi / 2 - _OFF_THE_END if is_bounded else _OFF_THE_END)
        if not at_an_end.any():
            return value
        inward = -weight.detach().sign() if is_bounded else torch.ones_like(weight)
        slope = (self.high - self.low) / 2 if is_bounded else 1
        return value + _Leaving.apply(weight, at_an_end * inward, slope)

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


class _Leaving(torch.autograd.Function):
    """Zero, with the gradient that takes a weight off an end, unless the cost holds it there.

    There the value has no slope by its weight. Often the cost has none by the value either, as at
    a beam splitter that is fully open, so the push has a least size.
    """

    @staticmethod
    def forward(ctx: Any, weight: Tensor, inward: Tensor, slope: float) -> Tensor:
        ctx.inward, ctx.slope = inward, slope
        return torch.zeros_like(weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        gain = -grad * ctx.inward * ctx.slope
        is_held = gain < -_LEAST_PUSH
        return torch.where(is_held, 0, -ctx.inward * gain.clamp(_LEAST_PUSH, 1)), None, None


def refuse_gradients(given: Any, name: str) -> None:
    """A setup keeps plain numbers, so a tensor that is being trained would be frozen."""
    if isinstance(given, Tensor) and given.requires_grad:
        raise InputError(
            f"{name} is a tensor with a gradient, which a circuit would not train. Use "
            "Trained(start=...) or a Mesh to train it, Control to pass it in each call, or "
            ".detach() to fix it."
        )
    if isinstance(given, Fixed | Control | Trained):
        given = vars(given)
    if isinstance(given, Mapping):
        given = [value for key, value in given.items() if key != "start"]
    for item in given if isinstance(given, list | tuple) else ():
        refuse_gradients(item, name)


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

    if given == []:
        raise InputError(f"the schedule of {name} is empty.")
    listed = given if isinstance(given, list) else [given]
    limits.require_count(f"the length of the schedule of {name}", len(listed), 1, limits.MAX_PERIOD)
    found = [*map(checked, listed)]
    largest = max(found, key=abs)
    if quantity.is_angle and abs(largest) >= _SURELY_DEGREES and all(map(float.is_integer, found)):
        message = f"{name} reaches {largest:g}, which is taken as radians, not degrees."
        warnings.warn(message, InputWarning, stacklevel=2)
    return found if isinstance(given, list) else found[0]
