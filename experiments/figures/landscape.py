"""The cost landscapes of Borealis."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qornn_torch.experiments.figures.style import panels
from qornn_torch.hardware.borealis.landscape import DEVICES

Rows = list[dict[str, Any]]

_TITLES = {"free": "free phases", "limited": "limited range", "lossy": "limited range and loss"}
_SYMBOLS = {"theta_enc": "θ enc", "theta_dec": "θ dec", "phi_dec": "φ dec"}


def landscape_figures(rows: Rows, best: Rows) -> dict[str, Figure]:
    highest = max(row[f"cost_{device}"] for row in rows for device in DEVICES)

    def draw(axes: Any, panel: str, device: str, x: str, y: str) -> Any:
        points = [row for row in rows if row["panel"] == panel]
        side = math.isqrt(len(points))
        grid = [
            np.reshape([row[key] for row in points], (side, side))
            for key in (x, y, f"cost_{device}")
        ]
        axes.set(xlabel=f"{_SYMBOLS[x]} / π", ylabel=f"{_SYMBOLS[y]} / π")
        return axes.pcolormesh(grid[0] / np.pi, grid[1] / np.pi, grid[2], vmin=0, vmax=highest)

    thetas, row_of_axes = panels(len(DEVICES), size=(3.6, 3.2))
    for axes, device in zip(row_of_axes, DEVICES, strict=True):
        mesh = draw(axes, "zero_phases", device, "theta_enc", "theta_dec")
        axes.set_title(_TITLES[device])
    thetas.colorbar(mesh, ax=row_of_axes, label="cost")

    decoders, all_axes = panels(len(best), len(DEVICES), size=(3.6, 2.9))
    for index, axes in enumerate(all_axes):
        device, encoder = list(DEVICES)[index // len(best)], index % len(best)
        mesh, found = (
            draw(axes, f"encoder_{encoder}", device, "phi_dec", "theta_dec"),
            best[encoder],
        )
        for prefix, marker, label in (
            ("ideal_", "o", "ideal optimum"),
            ("", "*", "best on the real device"),
        ):
            if device == "lossy" or (device == "free" and prefix):
                x, y = (found[prefix + key] / np.pi for key in ("phi_dec", "theta_dec"))
                axes.plot(
                    x, y, marker, color="white", mec="black", ms=10, label=label, clip_on=False
                )
        theta, phi = found["theta_enc"] / np.pi, found["phi_enc"] / np.pi
        axes.set_title(f"encoder ({theta:.2f}π, {phi:.2f}π)\n{_TITLES[device]}", fontsize=10)
    decoders.legend(*all_axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    decoders.colorbar(mesh, ax=all_axes, label="cost", shrink=0.5)
    return {"borealis_zero_phases": thetas, "borealis_decoders": decoders}
