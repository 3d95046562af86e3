"""A task of one's own: a source that is quiet in one band of frequencies, as a sensor needs it.

python examples/squeezed_band.py band --model.center 0.2
"""

from typing import Any

import torch
from torch import Tensor

from qornn_torch import QORNN, plots
from qornn_torch.experiments import main
from qornn_torch.tasks import Task


class Band(Task):
    """Squeeze x as far as possible over a band of frequencies.

    Args:
        center: The middle of the band, in cycles per step.
        width: The width of the band.
        memory_modes: Modes in the loops, which keep 90% of their light.
        restarts: Independent random starts.
    """

    name, metric = "band", "squeezing_db"

    def __init__(
        self,
        center: float = 0.1,
        width: float = 0.04,
        memory_modes: int = 2,
        restarts: int = 16,
    ) -> None:
        super().__init__(learning_rate=0.05)
        self.band = [center + width * point / 8 for point in range(-4, 5)]
        self.layer = QORNN(
            1,
            memory_modes,
            "symplectic",
            ensemble=restarts,
            max_squeezing_db=3,
            loop_efficiency=0.9,
            dtype=torch.float64,
        )

    def cost(self, batch: Any) -> Tensor:
        noise = self.layer.noise_spectrum(self.band, strict=False)  # NaN where a loop amplifies.
        return 10 * noise.mean((1, 2)).log10()

    def plot(self, ax: Any, summary: dict[str, Any]) -> None:
        plots.noise_spectrum(self.layer, ax)
        ax.axvspan(self.band[0], self.band[-1], alpha=0.15)


if __name__ == "__main__":
    main(tasks=[Band])
