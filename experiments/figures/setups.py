"""The drawing of a setup."""

from typing import Any

from matplotlib.figure import Figure

from qornn_torch import plots
from qornn_torch.experiments.figures.style import panels
from qornn_torch.plots.setups import described, size_of

_MOST_PARTS = 300


def setup_figure(setup: dict[str, Any]) -> Figure:
    shown = setup | {"parts": setup["parts"][:_MOST_PARTS]}
    figure, (axes,) = panels(1, size=size_of(described(shown)))
    plots.setup(shown, axes)
    if len(setup["parts"]) > _MOST_PARTS:
        axes.set_title(f"The first {_MOST_PARTS} parts")
    return figure
