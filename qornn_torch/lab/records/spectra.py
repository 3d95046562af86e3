"""A spectrum of noise."""

from collections.abc import Mapping
from typing import Any, Self

import torch

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.measured.sweeps import read_noise
from qornn_torch.files.reading import PathLike
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Likelihood
from qornn_torch.lab.likelihoods.noise_curve import Analyser, NoiseCurve, Reference, dark_share
from qornn_torch.lab.records.record import angles, real
from qornn_torch.lab.records.swept import Swept
from qornn_torch.lab.records.transmission import Transmission as Transmission  # For old pickles.
from qornn_torch.optics.circuit import Circuit


class NoiseSpectrum(Swept):
    """The steady noise power of one output over the vacuum's, on a linear scale.

    Args:
        frequencies: In Hz if the setup has a ``time_step``, and else in cycles per step.
        angle: Of the local oscillator.
        sigma: The noise of ``power``, for all points or for each. Unset: the residuals give it.
        wire: The output.
        vacuum: The shot noise's level or its trace, if ``power`` is not yet divided by it. A
            trace's noise enters the errors, also where several records share it.
        dark: Likewise the electronic noise, which is in ``power`` and in ``vacuum``.
        jitter: The rms of the oscillator's slow phase noise: radians, or a variable's name.
        skip: Points to leave out, counting from 0.
        variables: Those of the setup that have another value in this record alone.
    """

    kind, title = "noise_spectrum", "noise spectrum"
    jitter: Flaw | None = None
    _vacuum: Reference | None = None
    _dark: Reference | None = None

    def __init__(
        self,
        frequencies: Any,
        power: Any,
        angle: Any = 0.0,
        *,
        sigma: Any = None,
        wire: int = 0,
        vacuum: Any = None,
        dark: Any = None,
        jitter: Any = None,
        skip: Any = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(frequencies, real("power", power), sigma, skip, variables)
        self.wire, self.jitter = limits.require_count("wire", wire, 0), Flaw.of("jitter", jitter)
        self.angle = (
            self._for_each_point("angle", angle) if (angle := angles(angle)).ndim else angle
        )
        lowest = 0 if self.sigma is None else -5 * self.sigma
        if len(bad := (self.values <= lowest).nonzero()):
            raise InputError(
                f"power[{int(bad[0])}] is {float(self.values[bad[0]]):g}, but it is a "
                "ratio, not dB."
            )
        if vacuum is not None or dark is not None:
            self._divide(1.0 if vacuum is None else vacuum, 0.0 if dark is None else dark)

    def _divide(self, vacuum: Any, dark: Any) -> None:
        self._vacuum = vacuum = Reference.of(self._for_each_point("vacuum", real("vacuum", vacuum)))
        self._dark = dark = Reference.of(self._for_each_point("dark", real("dark", dark)))
        if not (vacuum.powers > 0).all() or (dark.powers < 0).any():
            raise InputError("vacuum and dark must be powers, on the spectrum's linear scale.")
        if (share := (dark.powers / vacuum.powers).median()) > 0.9:
            raise InputError(
                f"dark is {share:.3g} times the vacuum, which includes it and must be clear of it."
            )
        if self.sigma is not None:
            self.sigma = self.sigma.hypot(self.values * vacuum.variance**0.5) / vacuum.divisor
        self.values = self.values / vacuum.divisor

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        angle: Any = 0.0,
        *,
        channel: Any = None,
        columns: Any = None,
        window: Any = None,
        vacuum: Any = None,
        dark: Any = None,
        sigma: Any = None,
        **options: Any,
    ) -> Self:
        """From a spectrum analyser's CSV, any table, an ``.npy``, an ``.npz`` or a ``.mat``.

        ``vacuum`` is the shot noise, unless the file is relative to it already: a level in the
        file's unit, another channel or a file. So is ``dark``. The other options are as for
        ``Transmission``.
        """
        given = {"vacuum": vacuum, "dark": dark}
        sweep, levels = read_noise(path, channel, columns, window, sigma, given)
        record = cls(sweep.axis.hertz, sweep.values, angle, sigma=sweep.sigma, **levels, **options)
        return record._read_as(sweep)

    def flaws(self) -> list[Flaw | None]:
        return [self.jitter]

    def likelihood(self, circuit: Circuit) -> Likelihood:
        shown = self._shown(self._unit(circuit), "noise over the vacuum's (dB)", 1.0)
        limits.require_count("wire", self.wire, 0, circuit.io_modes - 1)
        vacuum, dark = self._vacuum, self._dark
        share = dark_share(dark, vacuum) if vacuum and dark else torch.zeros_like(self.values)
        analyser = Analyser(
            self.wire, self.angle.expand_as(share), self.jitter, share, vacuum, dark
        )
        return NoiseCurve(self.frequencies, self.values, self.sigma, analyser, circuit, shown)
