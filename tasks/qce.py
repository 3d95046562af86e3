"""Quantum channel equalization."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from qornn_torch import limits, plots
from qornn_torch.errors import InputError
from qornn_torch.files.channels import Channel, ChannelKind
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.copies import copied
from qornn_torch.nn.filter import Filter
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.plots.style import GREY, RED
from qornn_torch.tasks import channels, transmission
from qornn_torch.tasks.layers import CircuitChoice, is_passive_layer, resolved
from qornn_torch.tasks.recall import RecallTask


class QCE(RecallTask):
    """Quantum channel equalization: train a decoder that undoes a channel with memory.

    Args:
        memory_modes: Modes in the decoder's loops.
        delay: Steps that the decoder may wait, or best to try every delay from 0 to the two
            memory sizes plus 1.
        channel: A measured impulse response (.csv, .txt, .npy, .mat), a unitary or a symplectic
            matrix (.npy, I/O mode first), a circuit.npz or a setup's file. Unset: a random one.
        channel_memory_modes: Memory modes of the random channel.
        channel_seed: Picks the random channel.
        restarts: Independent random starts for each delay, trained at once.
        circuit: orthogonal (no squeezers), symplectic (any circuit), chain (single loops in
            series), reservoir (the baseline) or a setup's file.
        loop_efficiency: The share of its light that the decoder keeps on each round trip.
        loop_thermal_photons: Mean photon number of the bath that the loss lets in.
        learning_rate: Adam's first step size, which falls to 0 along a cosine.
        warmup: Steps at the start of each series that are not scored.
        spatial_copies: Copies of each state, sent through as many copies of the channel.
        temporal_copies: Times that each state is sent in a row. Copies take the place of a delay.
        objective: fidelity, or transmissivity: the share of a pulse's photons that leaves the
            decoder at the delay.
        channel_kind: unitary, symplectic or response, for an array that could be more than one.
        channel_variable: The channel's name in a .mat with several arrays, such as run.taps.
    """

    name = "qce"
    race_updates = 100
    race_finalists = 2
    labels: ClassVar = {
        "fidelity": "fidelity",
        "fidelity_without_decoder": "fidelity without a decoder",
        "delay": "delay",
        "transmissivity": "transmissivity",
        "transmissivity_without_decoder": "transmissivity without a decoder",
        "transmissivity_bound": "bound on any passive decoder",
        "transmissivity_gap": "distance to that bound",
        "i_enc": "I_enc",
    }

    channel: Tensor  # Its matrix for each member, if it has one; this is what checkpoints hold.
    _response: Tensor | None  # As much of it as was needed so far, if the channel is a filter.

    def __init__(
        self,
        memory_modes: int = 3,
        delay: int | Literal["best"] = "best",
        channel: Any = None,
        channel_memory_modes: int = 2,
        channel_seed: int = 0,
        restarts: int = 64,
        circuit: CircuitChoice = "orthogonal",
        loop_efficiency: float = 1.0,
        loop_thermal_photons: float = 0.0,
        learning_rate: float = 0.05,
        warmup: int = 10,
        spatial_copies: int = 1,
        temporal_copies: int = 1,
        *,
        objective: Literal["fidelity", "transmissivity"] = "fidelity",
        channel_kind: ChannelKind | None = None,
        channel_variable: str | None = None,
    ) -> None:
        super().__init__(learning_rate)
        self.warmup = limits.require_count("warmup", warmup, 0)
        self.spatial_copies = limits.require_count(
            "spatial_copies", spatial_copies, 1, limits.MAX_MODES
        )
        self.temporal_copies = limits.require_count(
            "temporal_copies", temporal_copies, 1, limits.MAX_DELAY
        )
        if channel is None:
            self._use(channels.random_channel(channel_memory_modes, channel_seed))
        else:
            self._use(channels.given_channel(channel, channel_kind, channel_variable))
            self.store_option("channel", self._channel.stored)
            self.store_option("channel_kind", None)
            self.store_option("channel_variable", None)
        self._is_given = channel is not None
        circuit = resolved(circuit)
        delays = self._delays(delay, channels.memory_of(circuit, memory_modes))
        self.build_layer(
            circuit,
            self.link.io_modes * spatial_copies,
            memory_modes,
            limits.require_count("restarts", restarts, 1) * len(delays),
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
        )
        self.register_buffer("delay", torch.tensor(delays).repeat_interleave(restarts))
        if (matrix := self._channel.matrix) is not None:
            copies = torch.kron(matrix, torch.eye(spatial_copies, dtype=matrix.dtype))
            self.register_buffer("channel", copies.repeat(self.members, 1, 1))
        if objective not in ("fidelity", "transmissivity"):
            raise InputError(f"objective must be fidelity or transmissivity, not {objective!r}.")
        if objective == "transmissivity" and not is_passive_layer(self.layer):
            raise InputError("A decoder that squeezes or heats has no highest transmissivity.")
        self.metric = objective
        if objective == "transmissivity" and not channels.is_quiet(self.link):
            self.bound = None  # Such a channel may add photons.

    def cost(self, batch: GaussianState) -> Tensor:
        if self.metric == "transmissivity":
            return -self.transmissivity()
        return -self.fidelities(batch).mean(-1)

    def score(self, batch: GaussianState) -> Tensor:
        return self.transmissivity() if self.metric == "transmissivity" else super().score(batch)

    def line(self, steps: int) -> Recurrent:
        link = self.link.shortened(steps) if isinstance(self.link, Filter) else self.link
        return Cascade(copied(link, self.spatial_copies), self.layer)

    def transmissivity(self) -> Tensor:
        """For each member, the share of a pulse's photons that leaves at its delay."""
        return transmission.at_delay(self)

    def passive_response(self, steps: int) -> Tensor | None:
        if self._response is not None and len(self._response) < steps:
            with torch.inference_mode(False):
                self._response = self.link.impulse_response(steps)
        return None if self._response is None else self._response[:steps].to(self.layer.like())

    def heats(self) -> Tensor:
        return self.delay

    def polishing(self) -> tuple[int, float]:
        # A fidelity is polished on a sample of states, whose own noise ends the gain.
        return (1000, 1e-10) if self.metric == "transmissivity" else (30, 1e-4)

    def notes(self) -> list[str]:
        return [f"The channel is {self._channel.reading}."] * self._is_given

    def details(self, data: Any) -> dict[str, Any]:
        found = super().details(data) | transmission.details(self, data)
        if self.metric == "fidelity":
            return found
        error = found.pop("standard_error")
        found |= {"fidelity": found["value"], "fidelity_standard_error": error}
        return found | {"value": found["transmissivity"], "bound": found["transmissivity_bound"]}

    def compare(self, scores: Tensor) -> dict[str, Any]:
        usable = scores.isfinite()
        best = {
            str(delay): float(scores[usable & (self.delay == delay)].max())
            for delay in self.delay[usable].unique().tolist()
        }
        return {f"validation_{self.metric}_by_delay": best}

    def extras(self) -> dict[str, Tensor]:
        channel = (
            self._channel.arrays() if self._channel.matrix is None else {"channel": self.channel[0]}
        )
        copies = {"spatial_copies": self.spatial_copies, "temporal_copies": self.temporal_copies}
        return super().extras() | channel | {k: torch.tensor(v) for k, v in copies.items()}

    def plot(self, ax: Any, summary: dict[str, Any]) -> None:
        steps = summary["delay"] + 9
        before = {"color": GREY, "label": "channel alone"}
        plots.impulse_response(self.link, ax, length=steps, shift=-0.2, width=0.4, **before)
        after = {"label": "with the decoder"}
        plots.impulse_response(self.line(steps), ax, length=steps, shift=0.2, width=0.4, **after)
        if (bound := summary["transmissivity_bound"]) is not None:
            span = summary["delay"] - 0.5, summary["delay"] + 0.9
            ax.hlines(bound, *span, color=RED, linestyle="--", label="bound on any passive decoder")
        ax.set_title(f"Impulse response (delay {summary['delay']})")
        ax.margins(y=0.3)
        ax.legend(fontsize=8)

    def member_bytes(self, io_modes: int, modes: int) -> int:
        held = 0 if isinstance(self.link, Filter) else len(self.link.lengths) + self.link.io_modes
        return super().member_bytes(io_modes, modes) // 2 + 1000 * (held * self.spatial_copies) ** 2

    def _delays(self, delay: int | str, memory_modes: int) -> range:
        is_redundant = self.spatial_copies * self.temporal_copies > 1
        if delay == "best":
            return range(1 if is_redundant else memory_modes + channels.reach(self.link) + 2)
        steps = limits.require_count("delay", delay, 0, limits.MAX_DELAY)
        if is_redundant and steps:
            raise InputError(f"With spatial or temporal copies the delay is 0, not {delay}.")
        return range(steps, steps + 1)

    def _use(self, channel: Channel) -> None:
        self._channel, self.link = channel, channel.module()
        self._response = self.link.impulse_response(1) if channels.is_filter(self.link) else None

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        if self._channel.matrix is not None:
            matrix = self.channel[0, :: self.spatial_copies, :: self.spatial_copies]
            self._use(self._channel._replace(stored=matrix.tolist()))
            self.link.to(self.channel)
        # The link follows from the options and the matrix, and format 1 does not hold it.
        state |= self.link.state_dict(prefix=f"{prefix}link.")
