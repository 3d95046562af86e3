"""Data, model and residuals."""

import math
import textwrap
from typing import Any

from qornn_torch.lab.likelihoods.likelihood import Panel
from qornn_torch.plots.style import BLUE, GREY, RED

_IN_A_ROW, _MOST_PANELS, _MOST_POINTS = 3, 24, 5000


def draw(figure: Any, panels: list[tuple[str, Panel]], verdict: str) -> Any:
    shown = panels[:_MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), _IN_A_ROW)
    rows = -(-len(shown) // columns)
    figure.set_size_inches(max(5.2 * columns, 7), 4.4 * rows + 0.5)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for index, (title, panel) in enumerate(shown):
        row, column = divmod(index, columns)
        if panel.residuals is None:
            top = bottom = figure.add_subplot(grid[2 * row : 2 * row + 2, column])
        else:
            top = figure.add_subplot(grid[2 * row, column])
            bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        _panel(panel, top, bottom)
        top.set_title(title, fontsize=10, parse_math=False)
    left_out = f" The first {len(shown)} of {len(panels)} panels." * (len(panels) > len(shown))
    figure.suptitle(textwrap.fill(verdict + left_out, max(60 * columns, 85)), fontsize=10)
    return figure


def _panel(panel: Panel, top: Any, bottom: Any) -> None:
    order = panel.x.argsort()
    x, data, model = (part[order].numpy() for part in panel[:3])
    dots = {"color": BLUE, "linestyle": "", "marker": "o", "markersize": 4 if len(x) < 80 else 2}
    dots["rasterized"] = len(x) > _MOST_POINTS
    top.plot(x, data, label=panel.legend[0], **dots)
    style = {"linestyle": "", "marker": "_", "markersize": 9} if panel.ticks else {"linewidth": 1.2}
    top.plot(x, model, color=RED, label=panel.legend[1], **style)
    top.set(ylabel=panel.ylabel, yscale="log" if panel.is_log else "linear")
    if not panel.is_log:
        top.ticklabel_format(axis="y", scilimits=(-3, 4))
    top.legend(fontsize=8)
    if panel.residuals is not None:
        top.tick_params(labelbottom=False)
        bottom.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
        bottom.plot(x, panel.residuals[order].numpy(), **dots)
        bottom.set_ylabel("residual / noise")
    bottom.set_xlabel(panel.xlabel)
    if panel.ticks:
        bottom.set_xticks(x, panel.ticks, rotation=90, fontsize=7)
    else:
        bottom.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 5))
        # A narrow window far from 0 has long labels, as 1550.0125.
        digits = math.log10(max(abs(x[0]), abs(x[-1]), 1e-300) / max(x[-1] - x[0], 1e-300))
        bottom.locator_params(axis="x", nbins=max(int(28 / (min(digits, 12) + 4)), 2))
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
