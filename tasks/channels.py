"""The memory channels that a decoder undoes."""

from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.files.channels import Channel, ChannelKind, describe, read_channel
from qornn_torch.gaussian.gates import haar_unitary, interferometer
from qornn_torch.nn.filter import Filter
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.description import setup_from
from qornn_torch.tasks.devices import uncertain
from qornn_torch.tasks.layers import is_passive_layer
from qornn_torch.tasks.stability import AMPLIFIES_ABOVE

_ARRIVED = 0.9  # Of a long channel's photons. No decoder is helped by waiting for the rest.
_LONGEST_TAIL = 10  # Nor by waiting longer than this after the strongest tap.
_LONGEST_SEARCH = 2048


def random_channel(memory_modes: int, seed: int) -> Channel:
    """A Haar-random passive channel with one I/O mode."""
    limits.require_count("channel_memory_modes", memory_modes, 0, limits.MAX_MODES)
    generator = torch.Generator().manual_seed(
        limits.require_count("channel_seed", seed, 0, 2**32 - 1)
    )
    unitary = haar_unitary(1 + memory_modes, generator=generator, dtype=torch.float64)
    return Channel(interferometer(unitary).tolist(), describe("a random unitary", 1, memory_modes))


def given_channel(source: Any, kind: ChannelKind | None, variable: str | None) -> Channel:
    channel = read_channel(source, kind, variable)
    module = channel.module()
    if not is_quiet(module) and (radius := float(module.spectral_radius())) > AMPLIFIES_ABOVE:
        raise InputError(
            f"The channel amplifies without end: its memory grows by {radius:.6g} in each step."
        )
    return channel


def memory_of(circuit: Any, memory_modes: int) -> int:
    """The memory modes of a decoder: a setup has its own."""
    if isinstance(circuit, dict):
        return sum(setup_from(circuit).lengths)
    return limits.require_count("memory_modes", memory_modes, 0)


def is_quiet(channel: Recurrent) -> bool:
    """Whether it is passive and cold."""
    return isinstance(channel, Filter) or is_passive_layer(channel)


def is_filter(channel: Recurrent) -> bool:
    """Whether one complex impulse response says all about it."""
    return is_quiet(channel) and channel.io_modes == channel.period == 1 and not uncertain(channel)


def reach(channel: Recurrent) -> int:
    """The steps for which it holds a pulse: its memory modes, or less if most is out by then."""
    if channel.is_plain and not isinstance(channel, Filter):
        return channel.memory_modes
    steps = min(8 * channel.memory_modes + 1, _LONGEST_SEARCH)
    shares: Tensor = channel.impulse_response(steps).square().sum((-2, -1))
    arrived = int((shares.cumsum(0) < _ARRIVED * shares.sum()).sum())
    return min(arrived, int(shares.argmax()) + _LONGEST_TAIL, channel.memory_modes)
