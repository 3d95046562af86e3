"""Units as people write them."""

import math
from typing import Literal, NamedTuple

Kind = Literal["time", "frequency", "length", "angle", "decibels", "ratio", "voltage", "power"]

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}


class Unit(NamedTuple):
    """``size`` is in the SI unit of its ``kind``. That of decibels is 0 dB in W or V²."""

    name: str
    kind: Kind
    size: float = 1.0

    @property
    def base(self) -> Kind:
        """Values can be compared if this is the same."""
        if self.kind != "decibels":
            return self.kind
        return "ratio" if self.name == "dB" else "voltage" if "V" in self.name else "power"


def _prefixed(name: str, kind: Kind) -> dict[str, Unit]:
    return {(p + name).lower(): Unit(p + name, kind, size) for p, size in _PREFIXES.items()}


def _spelled(spellings: str, unit: Unit) -> dict[str, Unit]:
    return dict.fromkeys(spellings.split(), unit)


def folded(text: str) -> str:
    """In lower case, in which mhz is megahertz and mw is milliwatts. Only mHz keeps its meaning."""
    return text.replace("mHz", "millihertz").lower()


# By their folded spelling.
UNITS: dict[str, Unit] = {
    **_prefixed("s", "time"),
    **{f"{prefix}sec": _prefixed("s", "time")[f"{prefix}s"] for prefix in _PREFIXES},
    **_spelled("second seconds", Unit("s", "time")),
    **_prefixed("m", "length"),
    **_prefixed("V", "voltage"),
    **_spelled("volt volts", Unit("V", "voltage")),
    **_prefixed("Vrms", "voltage"),
    **_prefixed("W", "power"),
    **_spelled("kw", Unit("kW", "power", 1e3)),
    **_spelled("millihertz", Unit("mHz", "frequency", 1e-3)),
    **_spelled("hertz", Unit("Hz", "frequency")),
    **{
        f"{prefix.lower()}hz": Unit(f"{prefix}Hz", "frequency", 1000.0**power)
        for power, prefix in enumerate(["", "k", "M", "G", "T"])
    },
    **_spelled("rad rads radian radians", Unit("radians", "angle")),
    **_spelled("deg degs degree degrees grad ° º", Unit("degrees", "angle", math.pi / 180)),
    **_spelled("mrad", Unit("milliradians", "angle", 1e-3)),
    **_spelled("pi", Unit("units of pi", "angle", math.pi)),
    **_spelled("turn turns cycle cycles", Unit("turns", "angle", math.tau)),
    **_spelled("db decibel decibels", Unit("dB", "decibels")),
    **_spelled("dbm", Unit("dBm", "decibels", 1e-3)),
    **_spelled("dbw", Unit("dBW", "decibels")),
    **{f"db{p}v": Unit(f"dB{p}V", "decibels", _PREFIXES[p] ** 2) for p in ("", *"muµμ")},
    **_spelled("% percent", Unit("per cent", "ratio", 0.01)),
}


def suited_to(value: float | None, base: Unit) -> Unit:
    """The largest unit of the kind of ``base`` in which ``value`` is 1 or more; else ``base``."""
    size = abs(value) if value and math.isfinite(value) else 0
    units = [u for u in UNITS.values() if u.kind == base.kind and u.name != "mHz"]
    return max((u for u in units if u.size <= size), key=lambda u: u.size, default=base)
