"""Quantum channel equalization."""

from typing import Any, Literal

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.datamodules.series import SeriesData
from qornn_torch.dynamics.response import impulse_response, photon_shares
from qornn_torch.dynamics.series import step_outputs
from qornn_torch.dynamics.system import StateSpace, from_circuit, in_series
from qornn_torch.errors import InputError
from qornn_torch.gaussian.checks import is_passive
from qornn_torch.gaussian.state import GaussianState, product, reduced
from qornn_torch.nn.orthogonal import Orthogonal
from qornn_torch.nn.qornn import CircuitKind
from qornn_torch.tasks.channels import given_channel, random_channel
from qornn_torch.tasks.recall import RecallTask, delayed_fidelity


class QCE(RecallTask):
    """Quantum channel equalization: train a decoder that undoes a channel with memory.

    Args:
        memory_modes: Modes in the decoder's loops.
        delay: Steps that the decoder may wait, or best to try every delay from 0 to the two
            memory sizes plus 1.
        channel: An .npy with a complex unitary or a real symplectic matrix (I/O mode first), a
            circuit.npz, or the symplectic matrix itself. Unset: a random passive channel.
        channel_memory_modes: Memory modes of the random channel.
        channel_seed: Picks the random channel.
        restarts: Independent random starts for each delay, trained at once.
        circuit: orthogonal (no squeezers), symplectic (any circuit) or reservoir (the baseline).
        loop_efficiency: The share of its light that the decoder keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
        warmup: Steps at the start of each series that are not scored.
        spatial_copies: Copies of each state, sent through as many copies of the channel.
        temporal_copies: Times that each state is sent in a row. Copies take the place of a delay.
    """

    name = "qce"
    default_updates = 1000

    channel: Tensor  # Of each member, so that tasks with different channels can be stacked.
    drive: Tensor

    def __init__(
        self,
        memory_modes: int = 3,
        delay: int | Literal["best"] = "best",
        channel: str | list[list[float]] | None = None,
        channel_memory_modes: int = 2,
        channel_seed: int = 0,
        restarts: int = 64,
        circuit: CircuitKind = "orthogonal",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
        warmup: int = 10,
        spatial_copies: int = 1,
        temporal_copies: int = 1,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(logger=False)
        limits.require_count("memory_modes", memory_modes, 0)
        limits.require_count("warmup", warmup, 0)
        limits.require_count("spatial_copies", spatial_copies, 1, limits.MAX_MODES)
        limits.require_count("temporal_copies", temporal_copies, 1, limits.MAX_DELAY)
        if channel is None:
            matrix = random_channel(channel_memory_modes, channel_seed)
        else:
            matrix = given_channel(channel)
            self.hparams["channel"] = matrix.tolist()  # A checkpoint must not need the file.
        self.warmup, self.temporal_copies = warmup, temporal_copies
        self._channel_modes = len(matrix) // 2 * spatial_copies

        redundant = spatial_copies * temporal_copies > 1
        delays = range(1 if redundant else memory_modes + len(matrix) // 2 + 1)
        if delay != "best":
            limits.require_count("delay", delay, 0, limits.MAX_DELAY)
            if redundant and delay:
                raise InputError(f"With spatial or temporal copies the delay is 0, not {delay}.")
            delays = range(delay, delay + 1)
        self.build_layer(
            spatial_copies,
            memory_modes,
            restarts,
            variants=len(delays),
            circuit=circuit,
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
        )
        self._is_one_passive_mode = (
            not redundant and is_passive(matrix) and loop_thermal_photons == 0
        )
        copies = torch.kron(matrix.contiguous(), torch.eye(spatial_copies, dtype=matrix.dtype))
        self.register_buffer("channel", copies.repeat(self.members, 1, 1))
        self.register_buffer("delay", torch.tensor(delays).repeat_interleave(restarts))
        self.register_buffer("drive", matrix.new_empty(self.members, 0, 2), persistent=False)

    def member_bytes(self, io_modes: int, modes: int) -> int:
        return super().member_bytes(io_modes, modes) // 2 + 1000 * self._channel_modes**2

    def series_bytes(self, series: GaussianState) -> int:
        if self._can_use_kernel(series):
            return 500 * series.batch_shape[-1]
        return 300 * series.cov.numel() * self.temporal_copies * self.layer.io_modes**2

    @property
    def state_modes(self) -> int:
        return 1

    def channel_system(self) -> StateSpace:
        return from_circuit(self.channel, self.layer.io_modes)

    def system(self) -> StateSpace:
        return in_series(self.channel_system(), self.layer.system())

    def outputs(self, series: GaussianState) -> GaussianState:
        """With copies, the estimate is the first mode's output at the last of a state's steps."""
        repeats = self.temporal_copies
        if self.layer.io_modes == repeats == 1:
            return super().outputs(series)
        copied = product(*[series] * self.layer.io_modes)
        copied = GaussianState(*(part.repeat_interleave(repeats, dim=1) for part in copied))
        return reduced(super().outputs(copied).at(slice(repeats - 1, None, repeats)), [0])

    def cost(self, batch: GaussianState) -> Tensor:
        if self._can_use_kernel(batch):
            return -self._compiled_fidelity(batch)
        return -self.fidelities(batch).mean(-1)

    def mean_fidelity(self, series: GaussianState) -> Tensor:
        if self._can_use_kernel(series):
            return self._compiled_fidelity(series)
        return super().mean_fidelity(series)

    def _can_use_kernel(self, series: GaussianState) -> bool:
        return (
            self._is_one_passive_mode
            and self.layer.circuit == "orthogonal"
            and self.channel.is_cpu
            and series.cov.dtype == self.channel.dtype == torch.float64
            # It has no means, and its convolution is quadratic in the steps.
            and series.batch_shape[-1] <= 1000
            and not series.mean.any()
        )

    def _compiled_fidelity(self, series: GaussianState) -> Tensor:
        from qornn_torch.nn.compiled.equalizer import equalized_fidelity  # Imports numba.

        steps = series.batch_shape[-1]
        self.check_series(series.modes, steps)  # The kernel checks no bounds.
        if self.drive.shape[1] < steps:
            self.drive = impulse_response(self.channel_system(), steps)[..., 0].contiguous()
        decoder, efficiency = self.layer.parameterization, self.layer.loop_efficiency
        assert isinstance(decoder, Orthogonal)
        return equalized_fidelity(
            decoder, efficiency, self.drive, series.cov, self.delay, self.warmup
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.drive = self.drive[:, :0]  # It follows from the channel, which is being replaced.
        super()._load_from_state_dict(*args, **kwargs)

    def describe(self, data: SeriesData | None) -> dict[str, Any]:
        assert data is not None
        arrived = (int(self.delay) + 1) * self.temporal_copies
        shares = photon_shares(impulse_response(self.channel_system(), arrived))
        return super().describe(data) | {"i_enc": float(shares.sum()), **self._undecoded(data)}

    def _undecoded(self, data: SeriesData) -> dict[str, Any]:
        """The fidelity of one use of the bare channel, at the delay that suits it best."""
        copies = self.layer.io_modes
        channel = from_circuit(self.channel[:, None, ::copies, ::copies], 1)

        def bare(series: GaussianState, delays: Tensor) -> Tensor:
            series = series.to(self.device)
            return delayed_fidelity(step_outputs(channel, series), series, delays, self.warmup)

        series = data.validation_batch()
        count = min(max(int(self.delay), self._channel_modes) + 1, series.batch_shape[-1])
        delays = torch.arange(count, device=self.device).unsqueeze(-1)
        best = max(delays, key=lambda delay: float(bare(series, delay).mean()))
        return {
            "fidelity_without_decoder": float(bare(next(data.test_batches()), best).mean()),
            "delay_without_decoder": int(best),
        }

    def compare(self, scores: Tensor) -> dict[str, Any]:
        usable = scores.isfinite()
        best = {
            str(delay): float(scores[usable & (self.delay == delay)].max())
            for delay in self.delay[usable].unique().tolist()
        }
        return {"validation_fidelity_by_delay": best}

    def extras(self) -> dict[str, Tensor]:
        return super().extras() | {
            "channel": self.channel[0],
            "spatial_copies": torch.tensor(self.layer.io_modes),
            "temporal_copies": torch.tensor(self.temporal_copies),
        }
