"""A grid of QORNNs beside the same grid of reservoirs."""

import numpy as np
from matplotlib.figure import Figure

from qornn_torch.experiments.figures.style import panels
from qornn_torch.experiments.studies.study import Claim, Rows, values_of, where


def beside_reservoir(rows: Rows, axis: str) -> Rows:
    """The QORNNs' rows, each with the value of the reservoir of the same size."""
    table = []
    for row in rows:
        if row["circuit"] != "reservoir":
            same = {key: row[key] for key in (axis, "memory_modes")}
            (other,) = where(rows, circuit="reservoir", **same)
            table.append(row | {"reservoir": other["value"], "lead": row["value"] - other["value"]})
    return table


def comparison(table: Rows, paper: str, tolerance: float) -> Claim:
    leads = np.array([row["lead"] for row in table])
    ahead, behind = int((leads > tolerance).sum()), int((leads < -tolerance).sum())
    return Claim(
        paper,
        f"Against this re-implementation of the reservoir, the QORNN leads by more than "
        f"{tolerance:g} in {ahead} of {len(leads)} cells and trails in {behind}. Its lead runs "
        f"from {leads.min():+.4f} to {leads.max():+.4f}.",
        ahead > 0 and not behind,
    )


def heat_maps(table: Rows, axis: str, label: str, metric: str) -> Figure:
    figure, both = panels(2, size=(5, 3.8))
    xs, ys = values_of(table, "memory_modes"), values_of(table, axis)
    for axes, key in zip(both, ("value", "lead"), strict=True):
        grid = np.array(
            [[where(table, memory_modes=x, **{axis: y})[0][key] for x in xs] for y in ys]
        )
        size = max(np.abs(grid).max(), 0.01)
        low, colors = (0, "Blues") if key == "value" else (-size, "RdBu")
        figure.colorbar(axes.imshow(grid, origin="lower", cmap=colors, vmin=low, vmax=size))
        for (y, x), value in np.ndenumerate(grid):
            color = "white" if abs(value) > 0.6 * size else "black"
            axes.text(x, y, f"{value:z.3f}", ha="center", va="center", color=color, fontsize=9)
        axes.set_xticks(range(len(xs)), xs)
        axes.set_yticks(range(len(ys)), ys)
        title = f"QORNN: {metric}" if key == "value" else "QORNN minus reservoir"
        axes.set(xlabel="memory modes", ylabel=label, title=title)
    return figure
