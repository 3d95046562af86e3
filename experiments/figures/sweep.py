"""A sweep's plot."""

import itertools
from typing import Any

from matplotlib.figure import Figure

from qornn_torch.experiments.figures.style import panels, plain
from qornn_torch.plots.style import COLORS, whole_ticks

_LONGEST_LEGEND = 12


def sweep_figure(rows: list[dict[str, Any]], names: list[str], metric: str) -> Figure:
    """The metric against the grid's first option, with a line for each value of the others."""
    across, *others = names
    done = [row for row in rows if metric in row]
    numeric = all(isinstance(row[across], int | float) for row in done)
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(done, key=lambda row: row[across]) if numeric else done:
        label = ", ".join(f"{name.rpartition('.')[2]} {_short(row[name])}" for name in others)
        lines.setdefault(label, []).append(row)

    figure, (axes,) = panels(1, size=(7.5, 4.2))
    styles = itertools.cycle(itertools.product("os^D", COLORS))
    for (label, line), (marker, color) in zip(lines.items(), styles, strict=False):
        axes.errorbar(
            [row[across] if numeric else _short(row[across]) for row in line],
            [row[metric] for row in line],
            [row.get("standard_error") or 0 for row in line],
            fmt=marker + "-" * numeric,
            color=color,
            label=label,
        )
    if done and all(isinstance(row[across], int) for row in done):
        whole_ticks(axes)
    axes.set(xlabel=across, ylabel=plain(metric.replace("_", " ")))
    if len(done) < len(rows):
        axes.set_title(f"{len(rows) - len(done)} of {len(rows)} cells failed")
    if others and 0 < len(lines) <= _LONGEST_LEGEND:
        figure.legend(loc="outside right upper", fontsize=8)
    return figure


def _short(value: Any) -> str:
    text = str(value)
    return plain(text if len(text) <= 24 else "…" + text[-23:])
