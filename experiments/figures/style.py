"""What all figures share."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qornn_torch.files.writing import atomic_file

# The colours of Okabe and Ito, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN = COLORS[:3]
GREY = "#A0A0A0"


def panels(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.8, 3.6), **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row. ``size`` is that of one panel."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def whole_ticks(axes: Any) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def plain(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=110)
