"""Limits on the size of a request, and the checks that refuse one before it allocates."""

import math
from numbers import Integral, Real
from typing import Any

from qornn_torch.errors import InputError, LimitError
from qornn_torch.memory import free_memory

MAX_MODES = 2048
MAX_MEMBERS = 1_000_000
MAX_STEPS = 1_000_000_000
MAX_UPDATES = 10_000_000
MAX_DELAY = 10_000
MAX_PERIOD = 100_000
MAX_PARTS = 10_000
MAX_TAPS = 10_000
MAX_CUTOFF = 200
MAX_MATRIX_SIDE = 4096
MAX_SWEEP_CELLS = 100_000
MAX_ARRAY_BYTES = 2**40
MAX_TABLE_BYTES = 2**31
MAX_SETUP_BYTES = 2**24
MAX_SETTINGS_BYTES = 2**20

_ALWAYS_FITS = 2**28


def format_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def require_count(
    name: str, value: object, least: int, most: int | None = None, size: float | None = None
) -> int:
    """``value`` as an int, if it is a whole number in range; ``size`` is the bytes it takes."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        wanted = "a whole number, not negative" if least == 0 else f"a whole number from {least} up"
        raise InputError(f"{name} must be {wanted}, but is {value!r}.")
    if most is not None and int(value) > most:
        estimate = f" (it would take about {format_bytes(size)})" if size else ""
        raise LimitError(f"{name} is {value:,}, past the limit of {most:,}{estimate}.")
    return int(value)


def require_number(
    name: str, value: object, least: float, most: float = math.inf, *, exclusive: bool = False
) -> float:
    """``value`` as a float, if it is finite and in range; ``exclusive`` leaves out both ends."""
    if getattr(value, "requires_grad", False):
        raise InputError(f"{name} must be a plain number. It can't be trained, or have a gradient.")
    value = _scalar(value)
    number = float(value) if isinstance(value, Real) else math.nan
    inside = least < number < most if exclusive else least <= number <= most
    if not (inside and math.isfinite(number)):
        left, right = "()" if exclusive else "[)" if most == math.inf else "[]"
        raise InputError(
            f"{name} must be a number in {left}{least:g}, {most:g}{right}, but is {value!r}."
        )
    return number


def _scalar(value: Any) -> object:
    """The number in an array or a tensor without axes, unless that would cut off a gradient."""
    is_wrapped = getattr(value, "shape", None) == () and not getattr(value, "requires_grad", False)
    return value.item() if is_wrapped else value


def require_memory(size: float, request: str) -> None:
    """Refuse a request whose estimated ``size`` in bytes is more than the free memory."""
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise LimitError(
            f"{request} would take about {format_bytes(size)} of memory, "
            f"but only {format_bytes(free)} is free."
        )
