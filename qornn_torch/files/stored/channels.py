"""A channel in any of its forms: a matrix, a setup or a measured response; in a file or not."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.measured.responses import read_numbers, response_of
from qornn_torch.files.stored import circuits, fits, setups, timing
from qornn_torch.files.stored.circuits import SavedCircuit, load_circuit
from qornn_torch.files.stored.documents import read_document
from qornn_torch.files.stored.timing import CARRIER, Timing
from qornn_torch.nn.copies import copied
from qornn_torch.nn.filter import Filter, checked_taps, peak_gain
from qornn_torch.nn.qornn import QORNN
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import setup_from
from qornn_torch.optics.export import as_setup, refuse_own_code
from qornn_torch.optics.settings import Fixed
from qornn_torch.optics.variables import TIME_STEP
from qornn_torch.tensors import as_tensor

ChannelKind: TypeAlias = Literal["unitary", "symplectic", "response"]


class Channel(NamedTuple):
    """``stored`` is a matrix, a setup or taps. ``timing`` is what was found beside it."""

    stored: list[list[float]] | dict[str, Any]
    reading: str
    timing: Mapping[str, float] = {}

    @property
    def option(self) -> list[list[float]] | dict[str, Any]:
        """Plain data that gives the same channel again, with no file."""
        return self.stored if isinstance(self.stored, list) else {**self.stored, **self.timing}

    @property
    def matrix(self) -> Tensor | None:
        """If it is a lossless circuit with one I/O mode."""
        is_matrix = isinstance(self.stored, list)
        return torch.tensor(self.stored, dtype=torch.float64) if is_matrix else None

    def module(self) -> Recurrent:
        module = self._built()
        module._timing = self.timing
        return module

    def _built(self) -> Recurrent:
        with torch.random.fork_rng(devices=[]):  # A new layer draws weights, which are replaced.
            if isinstance(self.stored, list):
                return QORNN.from_matrix(self.stored, 1, dtype=torch.float64).requires_grad_(False)
            if "taps" in self.stored:
                return Filter(torch.view_as_complex(as_tensor(self.stored["taps"], torch.float64)))
            return Circuit.from_dict(self.stored, dtype=torch.float64).requires_grad_(False)


def channel_arrays(channel: Recurrent, copies: int) -> dict[str, Tensor]:
    """What ``stored_channel`` and ``stored_timing`` read from the ``extras`` of a saved decoder."""
    known = {f"channel_{name}": as_tensor(x, torch.float64) for name, x in channel._timing.items()}
    if isinstance(channel, Filter):
        return {"channel_response": channel.response(), **known}
    found = _of_circuit(SavedCircuit.of(channel))
    if (matrix := found.matrix) is not None:
        return {"channel": torch.kron(matrix, torch.eye(copies, dtype=matrix.dtype))}
    return {"channel_setup": circuits.as_bytes(found.stored), **known}  # type: ignore[arg-type]


def read_channel(
    source: Any, kind: ChannelKind | None = None, variable: str | None = None
) -> Channel:
    if kind not in (None, *get_args(ChannelKind)):
        raise InputError(f"channel_kind must be one of {get_args(ChannelKind)}, not {kind!r}.")
    matrix_kind = None if kind == "response" else kind
    is_file = isinstance(source, str | os.PathLike)
    if variable is not None and not (is_file and os.fspath(source).lower().endswith(".mat")):
        raise InputError("channel_variable names an array in a .mat file, which channel is not.")
    if is_file and (folder := fit_folder(path := Path(source).expanduser())):
        warn_of_doubts(path)
        is_setup = path.suffix in setups.SUFFIXES
        found = _of_setup(setups.read_setup(path)) if is_setup else _of_circuit(load_circuit(path))
        return found._replace(timing=timing.of_fit(folder)) if TIME_STEP in found.stored else found
    if isinstance(source, Recurrent):
        if (source.ensemble or 1) > 1:
            raise ShapeError(f"A channel is one circuit, not an ensemble of {source.ensemble}.")
        refuse_own_code(source, "channel")
        return _of_circuit(SavedCircuit.of(source))._replace(timing=source._timing)
    if isinstance(source, SavedCircuit):
        return _of_circuit(source)
    if isinstance(source, Mapping):
        if "taps" not in source:
            setup = {key: value for key, value in source.items() if key != CARRIER}
            carrier = timing.of_entries({key: source[key] for key in source.keys() & {CARRIER}})
            return _of_setup(setups.read_setup(setup))._replace(timing=carrier)
        pairs = np.array(source["taps"], float).reshape(-1, 2)
        taps = checked_taps(pairs @ [1, 1j], "the channel")
        return _of_taps(taps, "complex numbers")._replace(timing=timing.of_entries(source))
    if not is_file:
        numbers, name = as_tensor(source, torch.float64).numpy(force=True), "the channel"
        kind = kind or (None if np.iscomplexobj(numbers) or numbers.ndim != 2 else "symplectic")
    elif (path := Path(source).expanduser()).suffix.lower() in setups.SUFFIXES:
        return _of_setup(setups.read_setup(path))
    elif path.is_dir() or path.suffix.lower() == ".npz":
        return _of_circuit(load_circuit(path, matrix_kind))
    else:
        numbers, name = read_numbers(path, variable)  # type: ignore[assignment]
    is_square = isinstance(numbers, np.ndarray) and numbers.shape == numbers.shape[:1] * 2
    if is_square and kind != "response":
        matrix = circuits.bare_matrix(numbers, f"The matrix of {name}", kind)
        kind = kind or ("unitary" if np.iscomplexobj(numbers) else "symplectic")
        return Channel(matrix.tolist(), describe(f"a {kind} matrix", 1, len(matrix) // 2 - 1))
    if matrix_kind is not None:
        raise ShapeError(f"A {kind} matrix is square, which {name} is not.")
    taps, reading = response_of(numbers, name)
    known: Timing = (
        {} if isinstance(numbers, np.ndarray) else timing.of_response(numbers, len(taps))
    )
    return _of_taps(taps, f"{name}, as {reading}" if is_file else reading)._replace(timing=known)


def fit_folder(path: Path) -> Path | None:
    """The folder of the fit that ``path`` is, or of which it is a solution's file."""
    names = circuits.FILE_NAME, setups.FILE_NAME, *fits.alternatives_in(path.parent)
    result = (path.parent if path.name in names and path.is_file() else path) / fits.FILE_NAME
    is_fit = result.is_file() and read_document(result, limits.MAX_SETUP_BYTES).get("task") == "fit"
    return result.parent if is_fit else None


def warn_of_doubts(path: Path) -> None:
    """Those about the fit that ``path`` belongs to, if there is one."""
    if folder := fit_folder(path):
        fits.warn_of_doubts(folder, is_chosen=path.name in fits.alternatives_in(folder))


def holds_channel(extras: Mapping[str, Tensor]) -> bool:
    return bool(extras.keys() & {"channel", "channel_response", "channel_setup"})


def stored_channel(saved: SavedCircuit) -> Recurrent | None:
    """The channel that a saved decoder was trained on, with all its spatial copies."""
    if "channel" in saved.extras:
        return QORNN.from_matrix(saved.extras["channel"], saved.io_modes)
    if "channel_response" in saved.extras:
        channel: Recurrent = Filter(saved.extras["channel_response"])
    elif "channel_setup" in saved.extras:
        channel = Circuit.from_dict(
            circuits.from_bytes(saved.extras["channel_setup"]), dtype=torch.float64
        )
    else:
        return None
    return copied(channel, saved.io_modes // channel.io_modes)


def stored_timing(saved: SavedCircuit) -> Timing:
    """That of a saved decoder's channel. Before format 3, only its setup could say any of it."""
    setup = saved.extras.get("channel_setup")
    own = {} if setup is None else timing.of_setup(circuits.from_bytes(setup))
    return own | timing.of_entries(saved.extras, "channel_")


def describe(kind: str, io_modes: int, memory_modes: int) -> str:
    def modes(count: int, what: str) -> str:
        return f"{count} {what} mode{'s' * (count != 1)}"

    return f"{kind} with {modes(io_modes, 'I/O')} and {modes(memory_modes, 'memory')}"


def _of_circuit(saved: SavedCircuit) -> Channel:
    if saved.setup is None and saved.io_modes == 1 and saved.loop_efficiency == 1:
        about = describe("a symplectic matrix", 1, len(saved.matrix) // 2 - 1)
        return Channel(saved.matrix.tolist(), about)
    with torch.random.fork_rng(devices=[]):
        return _of_setup(saved.setup or as_setup(saved.layer(), 0))


def _of_setup(setup: dict[str, Any]) -> Channel:
    for index, part in enumerate(setup["parts"]):
        entries = [part] * (part["part"] == "mesh") + [
            v for v in part.values() if isinstance(v, dict)
        ]
        if any("start" not in entry and "value" not in entry for entry in entries):
            raise InputError(
                f"Part {index + 1} (parts[{index}], {part['part']}) of the channel has no value: "
                "a channel is not trained and has no controls. Give a number, or a start."
            )
    checked = setup_from(setup)
    for name, setting in checked.variables.items():
        if not isinstance(setting, Fixed) and getattr(setting, "start", None) is None:
            raise InputError(
                f"The variable {name} of the channel has no value: a channel is not trained and "
                "has no controls. Give a number, or a start."
            )
    memory = sum(checked.lengths)
    return Channel(setup, describe("a setup", setup["io_modes"], memory))


def _of_taps(taps: np.ndarray, reading: str) -> Channel:
    about = describe(f"an impulse response of {len(taps)} taps ({reading})", 1, len(taps) - 1)
    about += f"; energy {np.vdot(taps, taps).real:.4f}, peak gain {peak_gain(taps):.4f}"
    return Channel({"taps": np.stack([taps.real, taps.imag], -1).tolist()}, about)
