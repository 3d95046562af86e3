"""A scope's trace with several samples to a step, and the window that makes one of them."""

from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.lab.likelihoods.likelihood import Panel

MOST_IN_A_PULSE = 100_000

_CLEARLY, _OUTSIDE = 6.0, 0.2


class Window:
    """``weights`` have a norm of 1, so white noise keeps its variance.

    It also keeps the variance of ``raw`` at each place in a step, beside that of ``vacuum``.
    """

    def __init__(self, pulse: Tensor, raw: Tensor, vacuum: Tensor) -> None:
        self.weights = _weights(pulse)
        steps = self._in_steps("samples", raw)
        profile, level, counts = steps.var((0, 1)), vacuum, [steps[:, :, 0].numel()]
        if vacuum.ndim == 3:
            level = self._in_steps("vacuum", vacuum).var((0, 1))
            counts.append(vacuum.numel() // len(self.weights))
        scale = (level := level.expand_as(profile)).amax(0)
        self._profile, self._level = (profile / scale).mean(-1), (level / scale).mean(-1)
        self._error = sum(2 / count for count in counts) ** 0.5  # Of their ratio.

    def _in_steps(self, name: str, raw: Tensor) -> Tensor:
        """``(runs, steps, samples, wires)``, without the samples that fill no last step."""
        size = len(self.weights)
        if raw.shape[1] < size:
            raise ShapeError(f"pulse takes {size} samples, but {name} has only {raw.shape[1]}.")
        return raw[:, : raw.shape[1] // size * size].unflatten(1, (-1, size))

    def weighed(self, name: str, raw: Tensor) -> Tensor:
        return self._in_steps(name, raw).mT @ self.weights

    def for_each_step(self, given: Any, samples: int) -> Any:
        """Of what has a row for each sample, those at the window's peak."""
        if given is None or not given.ndim or len(given) != samples:
            return given
        size = len(self.weights)
        return given[int(self.weights.abs().argmax()) :: size][: samples // size]

    def notes(self) -> list[str]:
        excess = (self._profile / self._level).log().abs()
        sizes = self.weights.abs() / self.weights.abs().max()
        peak, inside = int(excess.argmax()), excess[sizes >= _OUTSIDE].max()
        note = (
            f"The light differs most from the vacuum at sample {peak} of a step, where pulse has "
            "next to no weight. A window that misses the pulse passes for a loss."
        )
        return [note] * bool(excess[peak] - inside > _CLEARLY * self._error)

    def panel(self) -> Panel:
        excess = self._profile - self._level
        shape = self.weights.square() / self.weights.square().max()
        return Panel(
            torch.arange(len(excess)),
            excess,
            shape * excess[excess.abs().argmax()],
            None,
            "sample of a step",
            "variance minus the vacuum's",
            title="the pulse's window",
            legend=("data", "weights squared, scaled"),
        )


def _weights(pulse: Tensor) -> Tensor:
    if not pulse.ndim:
        if float(pulse) % 1:
            raise InputError(
                f"pulse is {float(pulse):g}, but a step has a whole number of samples. "
                "Resample the trace."
            )
        pulse = pulse.new_ones(limits.require_count("pulse", int(pulse), 1, MOST_IN_A_PULSE))
    if pulse.numel() != max(pulse.shape) or not pulse.any():
        raise ShapeError("pulse must be a number of samples, or a weight for each, not all 0.")
    return pulse.flatten() / pulse.norm()
