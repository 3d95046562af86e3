"""A drawing of a gate list."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from qornn_torch.experiments.figures.style import panels
from qornn_torch.hardware import Gate
from qornn_torch.plots.style import BLUE, GREEN, GREY, RED

MOST_DRAWN_GATES = 1000


def circuit_figure(gates: Sequence[Gate], modes: int, io_modes: int) -> Figure:
    """Light runs from left to right, and each gate stands as far left as it can."""
    filled, columns = [0] * modes, []
    for gate in gates:
        columns.append(max(filled[mode] for mode in gate.modes) + 1)
        for mode in gate.modes:
            filled[mode] = columns[-1]
    end = max(*filled, 3) + 1
    figure, (axes,) = panels(1, size=(min(0.9 * end + 2.5, 100), min(0.85 * modes + 0.9, 100)))
    for mode in range(modes):
        is_io = mode < io_modes
        axes.plot([0, end], [mode, mode], color="black" if is_io else GREY, zorder=0)
        axes.text(-0.1, mode, f"{mode}: {'in' if is_io else 'from loop'}", ha="right", va="center")
        axes.text(end + 0.1, mode, "out" if is_io else "to loop", va="center")
    for gate, column in zip(gates, columns, strict=True):
        phi = f"φ {gate.parameters['phi']:.3f}"
        if gate.kind == "beam_splitter":
            axes.plot([column, column], gate.modes, color=BLUE, marker="o", zorder=1)
            color, label = BLUE, f"BS\nθ {gate.parameters['theta']:.3f}\n{phi}"
        elif gate.kind == "squeezer":
            color, label = RED, f"S\n{gate.squeezing_db:.2f} dB\n{phi}"
        else:
            color, label = GREEN, f"R\n{phi}"
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": color}
        height = sum(gate.modes) / len(gate.modes)
        axes.text(column, height, label, ha="center", va="center", fontsize=8, bbox=box)
    axes.set(xlim=(-1.3, end + 1), ylim=(modes - 0.5, -0.5))
    axes.set_title("BS: beam splitter, R: phase shifter, S: squeezer", fontsize=9)
    axes.axis("off")
    return figure
