"""What all figures share."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from qornn_torch.files.writing import atomic_file


def panels(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.8, 3.6), **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row. ``size`` is that of one panel."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path, for_viewing=True) as file:
        figure.savefig(file, format="png", dpi=110)
