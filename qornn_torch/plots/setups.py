"""A drawing of a setup."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup, setup_from
from qornn_torch.optics.parts import Part
from qornn_torch.optics.settings import Control, Fixed, Setting, Trained
from qornn_torch.plots.style import BLUE, GREY, axes_or_new

_SYMBOLS = {"theta": "θ", "phi": "φ", "efficiency": "η", "thermal_photons": "n"}
_IN_A_ROW, _LONGEST_FORMULA = 3, 24


def setup(circuit: Circuit | Mapping[str, Any], ax: Any = None) -> Any:
    """The wires from left to right, with each part and its values. Trained parts are blue."""
    table = described(circuit)
    wires, columns = table.io_modes + len(table.loops), _columns(table)
    end = max([*columns, 2]) + 0.8
    ax = axes_or_new(ax, figsize=size_of(table))
    # On axes that are too narrow, the labels shrink so as not to overlap.
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    font_size = 8 * min(1, inches / (end + 1.5))
    for wire in range(wires):
        is_io = wire < table.io_modes
        ax.plot([0.2, end], [wire, wire], color="black" if is_io else GREY, zorder=0)
        ax.text(0.15, wire, f"{wire}: {'in' if is_io else 'from loop'}", ha="right", va="center")
        back = "out" if is_io else f"loop of {_length(table.loops[wire - table.io_modes])}"
        ax.text(end + 0.05, wire, back, va="center")
    for part, column in zip(table.parts, columns, strict=True):
        color, height = BLUE if _is_trained(part, table) else "black", float(min(part.wires))
        if len(part.wires) > 1:
            ax.plot([column] * len(part.wires), part.wires, color=color, marker="o", zorder=1)
            height += 0.5
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": color}
        ax.text(
            column, height, _label(part), ha="center", va="center", fontsize=font_size, bbox=box
        )
    named = [f"{name} = {_text(each)}" for name, each in table.variables.items()]
    rows = [",   ".join(named[i : i + _IN_A_ROW]) for i in range(0, len(named), _IN_A_ROW)]
    ax.set_title("\n".join(rows), fontsize=font_size + 1)
    ax.set(xlim=(-0.7, end + 0.8), ylim=(wires - 0.5, -0.5))
    ax.axis("off")
    return ax


def described(circuit: Circuit | Mapping[str, Any]) -> Setup:
    if not isinstance(circuit, Circuit):
        return setup_from(circuit)
    return circuit.setup if (circuit.ensemble or 1) > 1 else setup_from(circuit.to_dict())


def size_of(table: Setup) -> tuple[float, float]:
    """In inches."""
    width = 1.3 * max([*_columns(table), 2]) + 3
    title = 0.2 * math.ceil(len(table.variables) / _IN_A_ROW)
    return min(width, 100), min(1.1 * (table.io_modes + len(table.loops)) + 0.3 + title, 100)


def _columns(table: Setup) -> list[int]:
    return leftmost([part.wires for part in table.parts], table.io_modes + len(table.loops))


def leftmost(parts: Sequence[Sequence[int]], wires: int) -> list[int]:
    """The column of each part, given by its wires: as far left as it can stand."""
    filled, columns = [0] * wires, []
    for own in parts:
        span = slice(min(own), max(own) + 1)
        columns.append(max(filled[span]) + 1)
        filled[span] = [columns[-1]] * len(filled[span])
    return columns


def _label(part: Part) -> str:
    lines = [part.kind().replace("_", " ")]
    if len(part.wires) == 2 and part.quantities:
        lines[0] += " {}, {}".format(*part.wires)
    for name, setting in part.options.items():
        if isinstance(setting, Setting) and setting != Fixed(0):
            lines.append(f"{_SYMBOLS.get(name, name)} {_text(setting)}")
        elif isinstance(setting, int | str):
            lines.append(f"{name} {_length(setting)}")
    return "\n".join(lines)


def _length(steps: Any) -> Any:
    return getattr(steps, "text", steps)


def _is_trained(part: Part, table: Setup) -> bool:
    own = list(part.options.values())
    named = [table.variables[name] for each in own for name in table.variables.sources(each)]
    return "circuit" in part.options or any(isinstance(each, Trained) for each in own + named)


def _text(setting: Setting) -> str:
    scale = getattr(setting, "scale", None)

    def shown(value: Any, digits: int = 4) -> str:
        if isinstance(value, str):
            return value if len(value) <= _LONGEST_FORMULA else value[: _LONGEST_FORMULA - 1] + "…"
        return str(scale.text(value, digits)) if scale else f"{value:.{digits}g}"

    value = setting.value if isinstance(setting, Fixed) else getattr(setting, "start", None)
    if isinstance(setting, Control):
        text = f"control {setting.column}"
    elif isinstance(value, list):
        text = ", ".join(shown(v, 3) for v in value) if len(value) < 3 else f"{len(value)} values"
    else:
        text = "trained" if value is None else shown(value)
    return f"{text} ± {shown(setting.error)}" if setting.error else text
