"""Quantum channel equalization."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits, plots
from qornn_torch.compiled.contract import shortcut
from qornn_torch.dynamics.response import photon_shares
from qornn_torch.errors import InputError
from qornn_torch.files.stored.channels import ChannelKind, channel_arrays
from qornn_torch.gaussian.state import GaussianState, StateLike
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.copies import copied
from qornn_torch.nn.filter import Filter
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.nn.running import is_passive_and_cold
from qornn_torch.optics.description import setup_from
from qornn_torch.plots.style import GREY, RED
from qornn_torch.tasks import channels, shortcuts
from qornn_torch.tasks.recall import RecallTask, delayed_fidelity, outputs_of, responses_of
from qornn_torch.tensors import is_readable
from qornn_torch.theory.transmissivity import transmissivity_bound
from qornn_torch.training.layers import CircuitChoice, resolved
from qornn_torch.training.setting_errors import circuits_with_errors

_ANOTHER_CHANNEL = "For another kind of channel, make a new task with channel=."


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
        port: Of a channel with several wires, the output and the input to use, as 1 0. The other
            inputs are vacuum, and the other outputs are lost. Unset: all are decoded together.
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

    channel: Tensor  # For each restart, the matrix of ``link``, if it is one. An edit reaches it.
    _followed: np.ndarray | None = None  # The matrix that ``link`` was last given.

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
        port: Sequence[int] | None = None,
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
            given = channels.random_channel(channel_memory_modes, channel_seed)
        else:
            given = channels.given_channel(channel, channel_kind, channel_variable)
        given, self._reading = given if port is None else channels.at_port(given, port), []
        if channel is not None:
            self._reading = [f"The channel is {given.reading}."]
            self.store_option("channel", given.option)
            for name in ("channel_kind", "channel_variable", "port"):
                self.store_option(name, None)
        self.link, circuit = given.module(), resolved(circuit)
        if (wires := self.link.io_modes) > 1:
            choice = f"To decode one of its ports, {channels.ports_of(wires)}"
            if circuit == "chain" or (isinstance(circuit, dict) and circuit["io_modes"] == 1):
                raise InputError(f"The decoder has one I/O mode, and the channel {wires}. {choice}")
            self._reading.append(f"Its {wires} wires are decoded together. {choice}")
        held = memory_modes if isinstance(circuit, str) else sum(setup_from(circuit).lengths)
        delays = self._delays(delay, limits.require_count("memory_modes", held, 0))
        self.build_layer(
            circuit,
            self.link.io_modes * spatial_copies,
            memory_modes,
            limits.require_count("restarts", restarts, 1) * len(delays),
            loop_efficiency=loop_efficiency,
            loop_thermal_photons=loop_thermal_photons,
        )
        self.register_buffer("delay", torch.tensor(delays).repeat_interleave(restarts))
        if given.matrix is not None:
            copies = channel_arrays(self.link, spatial_copies)["channel"]
            self.register_buffer("channel", copies.repeat(len(self.delay), 1, 1))
            self._followed = copies.numpy(force=True)
        if objective not in ("fidelity", "transmissivity"):
            raise InputError(f"objective must be fidelity or transmissivity, not {objective!r}.")
        if objective == "transmissivity" and not is_passive_and_cold(self.layer):
            raise InputError("A decoder that squeezes or heats has no highest transmissivity.")
        self.metric = objective
        self.bound = 1.0 if objective == "fidelity" else None  # A channel may add photons.

    def cost(self, batch: GaussianState) -> Tensor:
        if self.metric == "transmissivity":
            return -self.transmissivity()
        return -self.fidelities(batch).mean(-1)

    def score(self, batch: GaussianState) -> Tensor:
        return self.transmissivity() if self.metric == "transmissivity" else super().score(batch)

    def fidelities(self, series: StateLike) -> Tensor:
        self._follow_channel()
        return super().fidelities(series)

    def line(self, steps: int) -> Recurrent:
        self._follow_channel()
        link = self.link.shortened(steps) if isinstance(self.link, Filter) else self.link
        return Cascade(copied(link, self.spatial_copies), self.layer)

    def transmissivity(self) -> Tensor:
        """For each restart, the share of a pulse's photons that leaves at its delay.

        With copies, it is what reaches the scored output from all, over one state's photons.
        """
        self._follow_channel()
        return self._transmissivity()

    @shortcut(shortcuts.transmissivity, "line")
    def _transmissivity(self) -> Tensor:
        wanted, copies = self.arrival_steps(), self.spatial_copies
        responses = responses_of(self.line(wanted.shape[-1]), wanted.shape[-1])
        return (copies * photon_shares(responses[..., ::copies, :]).mean(0) * wanted).sum(-1)

    def arrival_steps(self) -> Tensor:
        """For each restart, a 1 at the steps at which a pulse is to leave."""
        steps = torch.arange((int(self.delay.max()) + 1) * self.temporal_copies, device=self.device)
        return (steps // self.temporal_copies == self.delay.unsqueeze(-1)).to(self.layer.like())

    def details(self, data: Any) -> dict[str, Any]:
        delay, delivered, bound = int(self.delay), float(self.transmissivity()), None
        is_single = self.spatial_copies * self.temporal_copies == self.layer.period == 1
        response = channels.filter_response(self.link, delay + 1)
        if response is not None and is_single and is_passive_and_cold(self.line(delay + 1)):
            taps = torch.view_as_complex(response[..., 0].contiguous())
            bound = transmissivity_bound(taps.numpy(force=True))
        arrived, reach = (delay + 1) * self.temporal_copies, channels.reach(self.link)
        shares = photon_shares(responses_of(self.link, max(arrived, reach + 2))).mean(0)
        found = super().details(data) | {
            "i_enc": float(shares[:arrived].sum()),
            **self._undecoded(data, max(delay, (reach + 1) * self.spatial_copies)),
            "transmissivity": delivered,
            "transmissivity_bound": bound,
            "transmissivity_gap": None if bound is None else bound - delivered,
            "transmissivity_without_decoder": float(shares.max()),
        }
        if self.metric == "fidelity":
            return found
        found |= {
            "fidelity": found["value"],
            "fidelity_standard_error": found.pop("standard_error"),
        }
        if circuits_with_errors(self.link):  # That bound is of the ideal channel alone.
            bound = None
        if bound is None and is_passive_and_cold(self.link) and is_passive_and_cold(self.layer):
            bound = 1.0
        return found | {"value": delivered, "bound": bound}

    def extras(self) -> dict[str, Tensor]:
        self._follow_channel()
        copies = {"spatial_copies": self.spatial_copies, "temporal_copies": self.temporal_copies}
        arrays = channel_arrays(self.link, self.spatial_copies)
        return super().extras() | arrays | {name: torch.tensor(n) for name, n in copies.items()}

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

    def _follow_channel(self) -> None:
        """Carry an edit of ``channel`` over to ``link``, which is what the light goes through."""
        if self._followed is None or not is_readable(self.channel):
            return
        # An average of weights moves the last digit. A new dtype is no edit either.
        now, rounding = self.channel.numpy(force=True), 64 * torch.finfo(self.channel.dtype).eps
        if now.shape[-2:] != self._followed.shape:
            raise InputError(f"channel must keep its size. {_ANOTHER_CHANNEL}")
        if (now == self._followed).all() or abs(now - self._followed).max() <= rounding:
            return
        first, copies = now.reshape(-1, *now.shape[-2:])[0].astype(float), self.spatial_copies
        matrix = first[::copies, ::copies]
        if abs(now - np.kron(matrix, np.eye(copies))).max() > rounding:
            raise InputError(
                "All restarts and copies share one channel, so edit all of them alike."
            )
        link = self.link
        if not isinstance(link, LoopedCircuit) or 2 * (link.io_modes + link.memory_modes) != len(
            matrix
        ):
            raise InputError(f"channel was edited, but link was replaced. {_ANOTHER_CHANNEL}")
        try:
            channels.given_channel(matrix, "symplectic", None)
            link.assign(torch.from_numpy(matrix.copy()).to(link.like()))
        except InputError as error:
            raise InputError(f"channel can't be edited so. {error} {_ANOTHER_CHANNEL}") from None
        self._followed = first

    def _undecoded(self, data: Any, longest_delay: int) -> dict[str, Any]:
        """The fidelity of one use of the bare channel, at the delay that suits it best."""

        def bare(batch: Any, delays: Tensor) -> Tensor:
            series = self.prepared(batch).to(self.device)
            outputs, groups = (
                outputs_of(self.link, series),
                delays.split(2**20 // series.cov.numel() + 1),
            )
            return torch.cat([delayed_fidelity(outputs, series, d, self.warmup) for d in groups])

        series = self.prepared(data.validation_batches()[0])
        delays = torch.arange(min(longest_delay + 1, series.batch_shape[-1]), device=self.device)
        best = bare(series, delays).mean(-1).argmax(0, keepdim=True)
        value = torch.cat([bare(batch, best)[0] for batch in data.scoring_batches()]).mean()
        return {"fidelity_without_decoder": float(value), "delay_without_decoder": int(best)}

    def _race_groups(self) -> Tensor:
        return self.delay

    def _restart_remark(self) -> str:
        delays, counts = self.delay.unique(return_counts=True)
        is_even = len(delays) > 1 and bool((counts == counts[0]).all())
        return f" ({int(counts[0])} for each of {len(delays)} delays)" * is_even

    def _polishing_effort(self) -> tuple[int, float]:
        # A fidelity is polished on a sample of states, whose own noise ends the gain.
        return (1000, 1e-10) if self.metric == "transmissivity" else (30, 1e-4)

    def _remarks(self) -> list[str]:
        return self._reading

    def _comparison(self, scores: Tensor) -> dict[str, Any]:
        usable = scores.isfinite()
        delays = self.delay[usable].unique().tolist()
        best = {str(d): float(scores[usable & (self.delay == d)].max()) for d in delays}
        return {f"validation_{self.metric}_by_delay": best}

    def _restart_bytes(self, io_modes: int, modes: int) -> int:
        held = (
            0 if isinstance(self.link, Filter) else len(self.link.loop_lengths) + self.link.io_modes
        )
        return (
            super()._restart_bytes(io_modes, modes) // 2 + 1000 * (held * self.spatial_copies) ** 2
        )

    def _delays(self, delay: int | str, memory_modes: int) -> range:
        is_redundant = self.spatial_copies * self.temporal_copies > 1
        if delay == "best":
            return range(1 if is_redundant else memory_modes + channels.reach(self.link) + 2)
        steps = limits.require_count("delay", delay, 0, limits.MAX_DELAY)
        if is_redundant and steps:
            raise InputError(f"With spatial or temporal copies the delay is 0, not {delay}.")
        return range(steps, steps + 1)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._follow_channel()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        if self._followed is not None:  # The state has the link that it was trained with.
            self._followed = self.channel[0].numpy(force=True).astype(float)
        if not any(key.startswith(f"{prefix}link.") for key in state):  # As in format 1.
            if isinstance(self.link, LoopedCircuit):
                self.link.assign(self.channel[0, :: self.spatial_copies, :: self.spatial_copies])
            state |= self.link.state_dict(prefix=f"{prefix}link.")
