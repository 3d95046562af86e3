"""A drawing of a gate list."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from qornn_torch.experiments.figures.style import panels
from qornn_torch.hardware import Gate
from qornn_torch.plots.setups import leftmost
from qornn_torch.plots.style import BLUE, GREEN, GREY, RED

MOST_DRAWN_GATES = 1000


def circuit_figure(
    layouts: Mapping[str, Sequence[Gate]], modes: int, io_modes: int, loop_efficiency: float
) -> Figure:
    """A panel for each way to build the circuit, under its title."""
    end = max(3, *(column for gates in layouts.values() for column in _columns(gates, modes))) + 1
    size = min(0.9 * end + 3, 100), min(0.85 * modes + 0.9, 100)
    figure, all_axes = panels(1, len(layouts), size=size)
    back = "to loop" + f", η {loop_efficiency:g}" * (loop_efficiency < 1)
    for axes, (title, gates) in zip(all_axes, layouts.items(), strict=True):
        _draw(axes, gates, modes, io_modes, end, back)
        axes.set_title(title, fontsize=10)
    figure.supxlabel("BS: beam splitter, R: phase shifter, S: squeezer", fontsize=9)
    return figure


def _columns(gates: Sequence[Gate], modes: int) -> list[int]:
    return leftmost([gate.modes for gate in gates], modes)


def _draw(axes: Any, gates: Sequence[Gate], modes: int, io_modes: int, end: int, back: str) -> None:
    for mode in range(modes):
        is_io = mode < io_modes
        axes.plot([0, end], [mode, mode], color="black" if is_io else GREY, zorder=0)
        axes.text(-0.1, mode, f"{mode}: {'in' if is_io else 'from loop'}", ha="right", va="center")
        axes.text(end + 0.1, mode, "out" if is_io else back, va="center")
    for gate, column in zip(gates, _columns(gates, modes), strict=True):
        phi = f"φ {gate.parameters['phi']:.3f}"
        if gate.kind == "beam_splitter":
            axes.plot([column, column], gate.modes, color=BLUE, marker="o", zorder=1)
            color, label = BLUE, f"BS\nθ {gate.parameters['theta']:.3f}\n{phi}"
        elif gate.kind == "squeezer":
            color, label = RED, f"S\n{gate.squeezing_db:.2f} dB\n{phi}"
        else:
            color, label = GREEN, f"R\n{phi}"
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": color}
        height = min(gate.modes) + (len(gate.modes) - 1) / 2
        axes.text(column, height, label, ha="center", va="center", fontsize=8, bbox=box)
    axes.set(xlim=(-1.3, end + 1), ylim=(modes - 0.5, -0.5))
    axes.axis("off")
