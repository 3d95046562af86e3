"""A drawing of a setup."""

from collections.abc import Mapping, Sequence
from typing import Any

from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup, setup_from
from qornn_torch.optics.parts import Part
from qornn_torch.optics.settings import Control, Fixed, Trained
from qornn_torch.plots.style import BLUE, GREY, axes_or_new

_SYMBOLS = {"theta": "θ", "phi": "φ", "efficiency": "η", "thermal_photons": "n"}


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
        back = "out" if is_io else f"loop of {table.loops[wire - table.io_modes]}"
        ax.text(end + 0.05, wire, back, va="center")
    for part, column in zip(table.parts, columns, strict=True):
        is_trained = "circuit" in part.options or any(
            isinstance(s, Trained) for s in part.options.values()
        )
        color, height = BLUE if is_trained else "black", float(min(part.wires))
        if len(part.wires) > 1:
            ax.plot([column] * len(part.wires), part.wires, color=color, marker="o", zorder=1)
            height += 0.5
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": color}
        ax.text(
            column, height, _label(part), ha="center", va="center", fontsize=font_size, bbox=box
        )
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
    return min(width, 100), min(1.1 * (table.io_modes + len(table.loops)) + 0.3, 100)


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
        value = setting.value if isinstance(setting, Fixed) else getattr(setting, "start", setting)
        if isinstance(setting, Control):
            text = f"control {setting.column}"
        elif isinstance(value, list):
            if name not in part.quantities:
                continue
            text = (
                ", ".join(f"{v:.2f}" for v in value) if len(value) < 3 else f"{len(value)} values"
            )
        else:
            text = (
                "trained" if value is None else value if isinstance(value, str) else f"{value:.4g}"
            )
        error = getattr(setting, "error", 0)
        if error or not (isinstance(setting, Fixed) and value == 0):
            lines.append(f"{_SYMBOLS.get(name, name)} {text}{f' ± {error:g}' if error else ''}")
    return "\n".join(lines)
