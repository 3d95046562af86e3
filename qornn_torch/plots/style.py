"""What all plots share."""

from typing import Any

# The colours of Okabe and Ito, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN = COLORS[:3]
GREY = "#A0A0A0"


def axes_or_new(ax: Any, **options: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Late: it picks a back end.

    return pyplot.subplots(layout="constrained", **options)[1]


def whole_ticks(ax: Any) -> None:
    ax.locator_params(axis="x", integer=True)
