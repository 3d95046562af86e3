"""The memory channels that a decoder undoes."""

from collections.abc import Sequence
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.compiled.traces import are_ordinary
from qornn_torch.errors import InputError
from qornn_torch.files.stored.channels import Channel, ChannelKind, describe, read_channel
from qornn_torch.files.stored.setups import read_setup
from qornn_torch.gaussian.gates import haar_unitary, interferometer
from qornn_torch.gaussian.state import as_indices
from qornn_torch.nn.filter import Filter
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.nn.running import is_passive_and_cold
from qornn_torch.optics.description import setup_from
from qornn_torch.optics.ports import through_port
from qornn_torch.tasks.stability import AMPLIFIES_ABOVE

_ARRIVED = 0.9  # Of a long channel's photons. No decoder is helped by waiting for the rest.
_LONGEST_TAIL = 10  # Nor by waiting longer than this after the strongest tap.
_LONGEST_SEARCH = 2048
_NO_LIGHT = 1e-14  # An amplitude. A beam splitter that is fully open leaves 1e-16.

_responses: WeakKeyDictionary[Recurrent, Any] = WeakKeyDictionary()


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
    if (
        not is_passive_and_cold(module)
        and (radius := float(module.spectral_radius())) > AMPLIFIES_ABOVE
    ):
        raise InputError(
            f"The channel amplifies without end: its memory grows by {radius:.6g} in each step."
        )
    return channel


def at_port(channel: Channel, port: Sequence[int]) -> Channel:
    """The way from one of its inputs to one of its outputs. ``port`` has the output first."""
    wires, count = as_indices("port", port), channel.module().io_modes
    if len(wires) != 2 or not all(0 <= wire < count for wire in wires):
        raise InputError(f"The channel has no port {' '.join(map(str, wires))}. {ports_of(count)}")
    if count == 1:
        return channel
    output, entry = wires
    stored = read_setup(through_port(setup_from(channel.stored), output, entry))  # type: ignore[arg-type]
    way = f"from input {entry} to output {output}"
    found = channel._replace(stored=stored, reading=f"{channel.reading}, {way}")
    link = found.module()
    if link.period == 1 and link.impulse_response(link.memory_modes + 1).abs().max() < _NO_LIGHT:
        raise InputError(f"No light goes {way} of the channel. {ports_of(count)}")
    return found


def ports_of(io_modes: int) -> str:
    """A sentence that says how to choose one."""
    pairs = ", ".join(f"{a} {b}" for a, b in product(range(min(io_modes, 3)), repeat=2))
    return f"model.port takes an output and an input wire: {pairs}{', ...' * (io_modes > 3)}."


def is_filter(channel: Recurrent) -> bool:
    """Whether one complex impulse response says all about it."""
    return channel.io_modes == channel.period == 1 and is_passive_and_cold(channel)


def filter_response(channel: Recurrent | None, steps: int) -> Tensor | None:
    """The impulse response of a channel that ``is_filter``, or of none at all."""
    if channel is None:
        return torch.eye(2, dtype=torch.float64) * (torch.arange(steps) == 0)[:, None, None]
    if not is_filter(channel):
        return None
    tensors = [*channel.parameters(), *channel.buffers()]
    if not are_ordinary(tensors) or any(tensor.requires_grad for tensor in tensors):
        return channel.impulse_response(steps)
    # It costs a fifth of an update, so it is kept for as long as all that it follows from stays.
    numbers = [v for m in channel.modules() for v in vars(m).values() if isinstance(v, int | float)]
    key = steps, numbers, [tensor.numpy().tobytes() for tensor in tensors]
    if _responses.get(channel, [None])[0] != key:
        with torch.inference_mode(False):
            _responses[channel] = key, channel.impulse_response(steps)
    return _responses[channel][1]


def reach(channel: Recurrent) -> int:
    """The steps for which it holds a pulse: its memory modes, or less if most is out by then."""
    if channel.is_plain and not isinstance(channel, Filter):
        return channel.memory_modes
    steps = min(8 * channel.memory_modes + 1, _LONGEST_SEARCH)
    shares: Tensor = channel.impulse_response(steps).square().sum((-2, -1))
    arrived = int((shares.cumsum(0) < _ARRIVED * shares.sum()).sum())
    return min(arrived, int(shares.argmax()) + _LONGEST_TAIL, channel.memory_modes)
