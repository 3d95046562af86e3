"""Limits on the size of a request, and the checks that refuse one before it allocates."""

import math
from numbers import Integral, Real
from pathlib import Path

from qornn_torch.errors import InputError, LimitError

MAX_MODES = 2048
MAX_MEMBERS = 1_000_000
MAX_STEPS = 1_000_000_000
MAX_UPDATES = 10_000_000
MAX_DELAY = 10_000
MAX_SWEEP_CELLS = 100_000
MAX_ARRAY_BYTES = 2**40
MAX_TABLE_BYTES = 2**31
MAX_SETTINGS_BYTES = 2**20

_ALWAYS_FITS = 2**28
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def format_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def require_count(
    name: str, value: object, least: int, most: int | None = None, size: float | None = None
) -> None:
    """Refuse a value that is no whole number in range; ``size`` is the bytes it would take."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        wanted = "a whole number, not negative" if least == 0 else f"a whole number from {least} up"
        raise InputError(f"{name} must be {wanted}, but is {value!r}.")
    if most is not None and int(value) > most:
        estimate = f" (it would take about {format_bytes(size)})" if size else ""
        raise LimitError(f"{name} is {value:,}, past the limit of {most:,}{estimate}.")


def require_number(
    name: str, value: object, least: float, most: float = math.inf, *, exclusive: bool = False
) -> None:
    """Refuse a value that is no finite number in range; ``exclusive`` leaves out both ends."""
    number = float(value) if isinstance(value, Real) else math.nan
    inside = least < number < most if exclusive else least <= number <= most
    if not (inside and math.isfinite(number)):
        left, right = "()" if exclusive else "[)" if most == math.inf else "[]"
        raise InputError(
            f"{name} must be a number in {left}{least:g}, {most:g}{right}, but is {value!r}."
        )


def require_memory(size: float, request: str) -> None:
    """Refuse a request whose estimated ``size`` in bytes is more than the free memory."""
    if size > _ALWAYS_FITS and size > (free := _free_memory()):
        raise LimitError(
            f"{request} would take about {format_bytes(size)} of memory, "
            f"but only {format_bytes(free)} is free."
        )


def _free_memory() -> int:
    import psutil  # Late, so that importing the library imports only torch.

    free = psutil.virtual_memory().available
    try:
        return min(free, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return free
