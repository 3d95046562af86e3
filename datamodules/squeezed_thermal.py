"""Random squeezed thermal states, distributed as in De Prins et al., arXiv:2306.00134."""

import itertools
import math
from collections.abc import Iterator

import torch

from qornn_torch.datamodules.series import SeriesData
from qornn_torch.gaussian.gates import haar_unitary, interferometer
from qornn_torch.gaussian.preparation import squeezed_thermal
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.limits import require_number

_TRAINING, _VALIDATION, _TEST = range(3)
_VALIDATION_SERIES, _TEST_SERIES, _SCORING_STEPS = 40, 200, 110
_NUMBERS_PER_DRAW = 2**14
_SETTINGS = {"modes", "steps", "batch_size", "seed"} | {
    f"max_{name}" for name in ("thermal_photons", "squeezing", "displacement")
}


class SqueezedThermalData(SeriesData):
    """Fresh states for every update.

    One mode is a thermal state, squeezed along a uniform angle. Several are thermal states, a
    Haar-random interferometer, a squeezer on each mode, and a second interferometer.
    Validation and test series have 110 steps, or ``steps`` if that is more.

    Args:
        modes: Modes of each state.
        steps: Length of a training series.
        batch_size: Series in each update.
        max_thermal_photons: Thermal photon numbers are uniform from 0 to this.
        max_squeezing: Squeezing strengths r are uniform from 0 to this.
        seed: Fixes all three streams.
        max_displacement: Each mode's amplitude alpha is uniform in a disc of this radius. With
            no thermal photons and no squeezing, the states are then coherent.
    """

    def __init__(
        self,
        modes: int = 1,
        steps: int = 30,
        batch_size: int = 1,
        max_thermal_photons: float = 10.0,
        max_squeezing: float = 1.0,
        seed: int = 0,
        max_displacement: float = 0.0,
    ) -> None:
        super().__init__(modes, steps, batch_size, seed)
        self.max_thermal_photons = require_number(
            "max_thermal_photons", max_thermal_photons, 0, 1e8
        )
        self.max_squeezing = require_number("max_squeezing", max_squeezing, 0, 5)
        self.max_displacement = require_number("max_displacement", max_displacement, 0, 1e4)
        self._drawn: tuple[tuple[float, ...], GaussianState] | None = None

    def training_batch(self, number: int) -> GaussianState:
        # Drawing one small batch costs more than training on it, so many are drawn at once.
        together = max(_NUMBERS_PER_DRAW // (self.batch_size * self.steps * self.modes**2), 1)
        draw, index = divmod(number, together)
        key = draw, *(value for name, value in vars(self).items() if name in _SETTINGS)
        if self._drawn is None or self._drawn[0] != key:  # A tuner or a callback may set those.
            self.require_room()
            states = self._draw((together, self.batch_size, self.steps), _TRAINING, draw)
            self._drawn = key, states
        cov, mean = self._drawn[1]
        return GaussianState(cov[index], mean[index])

    def validation_batch(self) -> GaussianState:
        # Every restart is scored on these, and a fidelity of several modes is far dearer.
        return self._scoring_batch(max(_VALIDATION_SERIES // self.modes**2, 4), _VALIDATION, 0)

    def test_batches(self) -> Iterator[GaussianState]:
        return (self._scoring_batch(_TEST_SERIES, _TEST, draw) for draw in itertools.count())

    def _scoring_batch(self, series: int, *stream: int) -> GaussianState:
        steps = max(self.steps, _SCORING_STEPS)
        affordable = max(2**21 // (steps * self.modes**2), 8)
        return self._draw((min(series, affordable), steps), *stream)

    def _draw(self, batch: tuple[int, ...], *stream: int) -> GaussianState:
        generator = self.generator(*stream)
        cov, mean = self._undisplaced(batch, generator)
        if self.max_displacement:
            area, turn = torch.rand(2, *batch, self.modes, generator=generator, dtype=cov.dtype)
            alpha = torch.polar(self.max_displacement * area.sqrt(), 2 * math.pi * turn)
            mean = 2 * torch.cat([alpha.real, alpha.imag], dim=-1)
        return GaussianState(cov, mean)

    def _undisplaced(self, batch: tuple[int, ...], generator: torch.Generator) -> GaussianState:
        dtype = torch.float64
        photons, r, phi = torch.rand(3, *batch, self.modes, generator=generator, dtype=dtype)
        photons, r = self.max_thermal_photons * photons, self.max_squeezing * r
        if self.modes == 1:
            return squeezed_thermal(photons[..., 0], r[..., 0], 2 * math.pi * phi[..., 0])
        first, second = interferometer(
            haar_unitary(self.modes, (2, *batch), generator=generator, dtype=dtype)
        )
        circuit = second * torch.cat([-r, r], dim=-1).exp().unsqueeze(-2) @ first
        cov = circuit * (2 * photons + 1).tile(2).unsqueeze(-2) @ circuit.mT
        return GaussianState((cov + cov.mT) / 2, cov.new_zeros(cov.shape[:-1]))
