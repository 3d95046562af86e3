"""Scoring a system by how well its output is its input from some steps ago."""

import itertools
from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.dynamics.series import step_outputs
from qornn_torch.dynamics.steady import spectral_radius
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.gaussian.overlap import fidelity
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.tasks.ensemble import EnsembleTask
from qornn_torch.tasks.members import take

TARGET_STANDARD_ERROR = 0.003
AMPLIFIES_ABOVE = 1 + 1e-9

_NUMBERS_AT_ONCE = 2**20


class RecallTask(EnsembleTask):
    """A task whose metric is the mean fidelity of output ``k + delay`` with input ``k``."""

    metric = "fidelity"

    delay: Tensor  # Of each member.
    warmup: int

    @property
    def state_modes(self) -> int:
        return self.layer.io_modes

    def system(self) -> StateSpace:
        """Everything between the input and the scored output."""
        return self.layer.system()

    def outputs(self, series: GaussianState) -> GaussianState:
        """Each member's estimates, with batch ``(members, series, steps)``."""
        return step_outputs(self.system().map(lambda part: part.unsqueeze(1)), series)

    def fidelities(self, series: GaussianState) -> Tensor:
        """The mean fidelity of each member on each series."""
        return delayed_fidelity(self.outputs(series), series, self.delay, self.warmup)

    def mean_fidelity(self, series: GaussianState) -> Tensor:
        """Each member's mean fidelity over ``series``, for scoring: in bounded memory."""
        at_once = max(_NUMBERS_AT_ONCE // (series.cov.numel() * self.layer.io_modes), 1)
        if at_once >= self.members:
            return self.fidelities(series).mean(-1)
        parts = (take(self, slice(i, i + at_once)) for i in range(0, self.members, at_once))
        return torch.cat([part.fidelities(series).mean(-1) for part in parts])

    def check_series(self, modes: int, steps: int) -> None:
        if modes != self.state_modes:
            raise ShapeError(f"The states have {modes} modes, but the task has {self.state_modes}.")
        if steps <= (unscored := max(self.warmup, int(self.delay.max()))):
            raise InputError(
                f"A series has {steps} steps, and warmup and delay leave out the first {unscored}. "
                "Raise the data's steps."
            )

    def check_data(self, data: SeriesData | None) -> None:
        """Refuse data that doesn't fit the task, before any training."""
        if data is None:
            raise InputError(f"{self.name} needs a datamodule, such as SqueezedThermalData.")
        self.check_series(data.modes, data.steps)
        size = self.members * self.series_bytes(data.training_batch(0))
        request = f"Training {self.members:,} restarts on {data.steps * data.batch_size:,} states"
        limits.require_memory(size, request)

    def series_bytes(self, series: GaussianState) -> int:
        """The memory that one member needs to train on ``series``."""
        return 0

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, SeriesData):
            self.check_data(data)

    def score(self, batch: GaussianState | None) -> Tensor:
        if not isinstance(batch, GaussianState):
            raise InputError(f"{self.name} needs a datamodule, such as SqueezedThermalData.")
        self.check_series(batch.modes, batch.batch_shape[-1])
        scores = self.mean_fidelity(batch)
        if self.layer.circuit == "orthogonal":
            return scores
        return torch.where(
            spectral_radius(self.layer.system()) < AMPLIFIES_ABOVE, scores, torch.nan
        )

    def describe(self, data: SeriesData | None) -> dict[str, Any]:
        assert data is not None
        # States within a series share the memory, so whole series are the independent samples.
        samples, states, error = self.delay.new_empty(0, dtype=torch.float64), 0, None
        for batch in itertools.islice(data.test_batches(), 10_000):
            at_once = max(_NUMBERS_AT_ONCE // batch.cov[0].numel(), 1)
            for cov, mean in zip(*(part.split(at_once) for part in batch), strict=True):
                series = GaussianState(cov, mean).to(self.device)
                samples = torch.cat([samples, self.fidelities(series)[0]])
            count, steps = batch.batch_shape
            states += count * (steps - max(self.warmup, int(self.delay)))
            error = float(samples.std() / len(samples) ** 0.5) if len(samples) > 1 else None
            if error is not None and not error >= TARGET_STANDARD_ERROR:
                break
        return {
            "value": float(samples.mean()),
            "standard_error": error,
            "test_states": states,
            "bound": 1.0,
            "delay": int(self.delay),
        }

    def extras(self) -> dict[str, Tensor]:
        return {"delay": self.delay[0]}


def delayed_fidelity(
    outputs: GaussianState, series: GaussianState, delay: Tensor, warmup: int
) -> Tensor:
    """The mean over time, ``(members, series)``, from ``max(warmup, delay)`` on."""
    if (delay == delay[0]).all():  # Then the members share their targets, and the work on them.
        delay = delay[:1]
    sent = torch.arange(warmup, series.batch_shape[-1], device=delay.device) - delay.unsqueeze(-1)
    cov, mean = (part[:, sent.clamp(min=0)].transpose(0, 1) for part in series)
    values = fidelity(outputs.at(slice(warmup, None)), (cov, mean))
    scored = (sent >= 0).unsqueeze(1)
    return (values * scored).sum(-1) / scored.sum(-1)
