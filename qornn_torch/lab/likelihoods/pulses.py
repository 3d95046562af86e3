"""A scope's trace with several samples to a step, and the window that makes one of them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.lab.likelihoods.likelihood import Panel

MOST_IN_A_PULSE = 100_000

_CLEARLY, _OUTSIDE = 6.0, 0.2


class Window(NamedTuple):
    """``weights`` have a norm of 1, so white noise keeps its variance.

    ``profile`` is the mean square at each place in a step over the vacuum's, known to ``error``.
    """

    weights: Tensor
    profile: Tensor | None = None
    error: float = 0.0

    @staticmethod
    def of(pulse: Tensor) -> "Window":
        if not pulse.ndim:
            if float(pulse) % 1:
                raise InputError(
                    f"pulse is {float(pulse):g}, but a step has a whole number of samples. "
                    "Resample the trace."
                )
            count = limits.require_count("pulse", int(pulse), 1, MOST_IN_A_PULSE)
            pulse = pulse.new_ones(count)
        if pulse.numel() != max(pulse.shape) or not pulse.any():
            raise ShapeError("pulse must be a number of samples, or a weight for each, not all 0.")
        return Window(pulse.flatten() / pulse.norm())

    def in_steps(self, name: str, raw: Tensor) -> Tensor:
        """``(runs, steps, samples, wires)``, without the samples that fill no last step."""
        size = len(self.weights)
        if raw.shape[1] < size:
            raise ShapeError(f"pulse takes {size} samples, but {name} has only {raw.shape[1]}.")
        return raw[:, : raw.shape[1] // size * size].unflatten(1, (-1, size))

    def weighed(self, name: str, raw: Tensor) -> Tensor:
        return self.in_steps(name, raw).mT @ self.weights

    def for_each_step(self, given: Any, samples: int) -> Any:
        """Of what has a row for each sample, those at the window's peak."""
        if given is None or not given.ndim or len(given) != samples:
            return given
        size = len(self.weights)
        return given[int(self.weights.abs().argmax()) :: size][: samples // size]

    def over(self, raw: Tensor, vacuum: Tensor) -> "Window":
        """With the profile of ``raw``. ``vacuum`` is a raw trace or a variance."""
        steps = self.in_steps("samples", raw)
        level, counts = vacuum, [steps[:, :, 0].numel()]
        if vacuum.ndim == 3:
            level = self.in_steps("vacuum", vacuum).var((0, 1))
            counts.append(vacuum.numel() // len(self.weights))
        error = sum(2 / count for count in counts) ** 0.5
        return self._replace(profile=(steps.var((0, 1)) / level).mean(-1), error=error)

    def notes(self) -> list[str]:
        assert self.profile is not None
        excess, sizes = self.profile.log().abs(), self.weights.abs() / self.weights.abs().max()
        peak, inside = int(excess.argmax()), excess[sizes >= _OUTSIDE].max()
        note = (
            f"The light differs most from the vacuum at sample {peak} of a step, where pulse has "
            "next to no weight. A window that misses the pulse passes for a loss."
        )
        return [note] * bool(excess[peak] - inside > _CLEARLY * self.error)

    def panel(self) -> Panel:
        assert self.profile is not None
        excess = self.profile - 1
        shape = self.weights.square() / self.weights.square().max()
        return Panel(
            torch.arange(len(excess)),
            self.profile,
            1 + shape * excess[excess.abs().argmax()],
            None,
            "sample of a step",
            "variance over the vacuum's",
            title="the pulse's window",
            legend=("data", "weights squared, scaled"),
        )
