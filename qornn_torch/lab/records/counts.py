"""A record of photon counts or clicks."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.detectors.photons import MOST_PHOTONS, Detectors
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.files.measured.choosing import listed
from qornn_torch.files.measured.counts import compact, read_shots
from qornn_torch.files.measured.traces import read_columns
from qornn_torch.files.reading import PathLike
from qornn_torch.gaussian.preparation import vacuum
from qornn_torch.gaussian.state import GaussianState, as_indices
from qornn_torch.lab.likelihoods.count_moments import Moments
from qornn_torch.lab.likelihoods.count_patterns import Patterns, affordable_cutoff
from qornn_torch.lab.likelihoods.counted import Counted
from qornn_torch.lab.likelihoods.flaw import Flaw
from qornn_torch.lab.likelihoods.likelihood import Likelihood
from qornn_torch.lab.likelihoods.rows import Rows
from qornn_torch.lab.likelihoods.strays import among_counts
from qornn_torch.lab.records.record import Record, checked_controls, real
from qornn_torch.optics.circuit import Circuit

MOST_COLUMNS, MOST_MODES, LAST_STEP = 512, 1024, 100_000

_FEWEST_SEARCHED = 48


class Counts(Record):
    """Photon numbers or clicks, for vacuum input and a memory that is vacuum before step 0.

    Args:
        shots: A row for each shot, or with ``weights`` for each pattern. The columns are the
            detectors of the first of ``steps``, then those of the next.
        steps: The steps that were counted. Unset: 0, 1, 2, ...
        detectors: The wires that each detector counts together. Unset: one for each wire.
        clicks: The detectors only tell light from none.
        weights: How many shots gave each row.
        controls: ``(steps, columns)``, from step 0 to the last that was counted.
        dark: The mean dark counts in a step: a number or a variable's name, for all detectors or
            for each.
        skip: Rows to leave out, counting from 0.
        variables: Those of the setup that have another value in this record alone.
    """

    kind, title = "counts", "photon counts"
    dark: Sequence[Flaw] = ()

    def __init__(
        self,
        shots: Any,
        *,
        steps: Any = None,
        detectors: Detectors = None,
        clicks: bool = False,
        weights: Any = None,
        controls: Any = None,
        dark: Any = None,
        skip: Any = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(variables)
        table = _as_array("shots", shots)
        if not 1 <= table.ndim <= 3 or not table.size:
            raise ShapeError(f"shots has shape {table.shape}, but must be (shots, columns).")
        table = table.reshape(len(table), -1)
        limits.require_count("The number of columns of counts", table.shape[1], 1, MOST_COLUMNS)
        self.rows, self.clicks = Rows.without(skip, len(table)), bool(clicks)
        self.shots = self.rows.kept(compact(table, "shots"))
        if (most := int(self.shots.max())) >= MOST_PHOTONS:
            row = self.rows.named([int(self.shots.max(1).argmax())])
            raise InputError(
                f"shots counts {most:,} photons in {row}. If it is a histogram, give weights."
            )
        self.shots = self.shots.clip(max=1) if clicks else self.shots
        self.weights = None if weights is None else _checked_weights(weights, len(table), self.rows)
        self.count = len(self.shots) if self.weights is None else int(self.weights.sum())
        self.dark = [] if dark is None else [Flaw("dark", each) for each in listed(dark)]
        self.steps = None if steps is None else as_indices("steps", steps)
        self.detectors = None if detectors is None else _groups(detectors)
        self.controls = None if controls is None else real("controls", controls)
        self.numbers: list[int] = []  # Of the bins, as a file's header has them.
        self.title = "clicks" if clicks else self.title
        self.reading = f"{self.count:,} shots{' of clicks' * self.clicks} in {table.shape[1]} "
        self.reading += "columns" if table.shape[1] > 1 else "column"
        self.reading += f", as {len(table):,} patterns" * (weights is not None)
        self.reading += str(self.rows)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        channel: Any = None,
        columns: Any = None,
        window: Any = None,
        histogram: bool | None = None,
        **options: Any,
    ) -> Self:
        """From a table, an ``.npy``, an ``.npz`` or a ``.mat``, of shots or of a histogram.

        ``channel`` names an array or some columns, and ``columns`` gives all columns new names.
        ``window`` is the first and the last shot. ``histogram`` says what the file leaves open.
        """
        found = read_shots(path, channel, columns, window, histogram)
        if isinstance(options.get("controls"), str | os.PathLike):
            options["controls"] = read_columns(options["controls"])
        options.setdefault("weights", found.weights)
        record = cls(found.shots, **options)
        record.numbers, record.rows = found.numbers, record.rows._replace(lines=found.lines)
        record.reading = f"{record.reading}, from {found.reading}"
        return record

    def _arrays(self) -> list[Any]:
        arrays = [self.shots, [repr((self.steps, self.detectors))]]
        return arrays if self.weights is None else [*arrays, self.weights]

    def flaws(self) -> Sequence[Flaw]:
        return self.dark

    def likelihood(self, circuit: Circuit) -> Likelihood:
        wires, columns = circuit.io_modes, self.shots.shape[1]
        groups = self.detectors or [[wire] for wire in range(wires)]
        if outside := [wire for group in groups for wire in group if not 0 <= wire < wires]:
            raise InputError(
                f"a detector counts wire {outside[0]}, but those that leave are 0 to {wires - 1}."
            )
        if len(self.dark) not in (0, 1, len(groups)):
            raise ShapeError(f"dark has {len(self.dark)} entries, for {len(groups)} detectors.")
        steps = list(range(columns // len(groups))) if self.steps is None else self.steps
        if len(steps) * len(groups) != columns:
            raise ShapeError(
                f"it has {columns} columns, which are not {len(groups)} detectors at "
                f"{len(steps) if self.steps else 'some'} steps. Give detectors and steps."
            )
        if min(steps) < 0 or len(set(steps)) < len(steps):
            raise InputError("its steps must be distinct, and not negative.")
        length = limits.require_count("Its last step", max(steps), 0, LAST_STEP) + 1
        limits.require_count("Its steps times the wires", len(steps) * wires, 1, MOST_MODES)
        is_timed = circuit.period > 1 or circuit.memory_modes or circuit.control_columns
        is_uneven = len(groups) == 1 and len({*np.diff(self.numbers)} - {1})
        if is_timed and self.steps is None and (min(self.numbers, default=0) > 1 or is_uneven):
            raise InputError(
                f"its bins are numbered from {min(self.numbers)} to {max(self.numbers)}. "
                "Say which steps they are, with steps."
            )
        given = None if self.controls is None else self.controls[:length]
        controls = checked_controls(given, circuit, length)
        whole = self._of_steps(circuit, steps, groups, controls)
        # Light that has been twice round the longest loop shows all that there is to find.
        enough = max(_FEWEST_SEARCHED, 2 * max(circuit.loop_lengths, default=0), 2 * circuit.period)
        if isinstance(whole, Moments) and len(steps) >= 2 * enough and steps == sorted(steps):
            whole.shorter = self._of_steps(circuit, steps[:enough], groups, controls)
        return whole

    def _of_steps(
        self, circuit: Circuit, steps: list[int], groups: list[list[int]], controls: Tensor | None
    ) -> Likelihood:
        wires, length = circuit.io_modes, max(steps) + 1
        series = vacuum(wires, (length,), dtype=torch.float64)
        controls = None if controls is None else controls[:length]

        def state(circuit: Circuit) -> GaussianState:
            return circuit.joint_output(series, steps, controls=controls)

        firsts = range(0, len(steps) * wires, wires)
        modes = [[first + wire for wire in group] for first in firsts for group in groups]
        size, shots = 2 * (len(steps) * wires + circuit.memory_modes), self.shots[:, : len(modes)]
        work = 2 * size**2 + length * size * 2 * (wires + len(circuit.loop_lengths))
        strays, most = among_counts(shots, self.weights, self.rows)
        counted = Counted(
            shots, self.weights, state, modes, self.clicks, work, self.dark, self.rows, strays
        )
        cutoff = affordable_cutoff(counted, most)
        return Moments(counted) if cutoff is None else Patterns(counted, cutoff)


def _as_array(name: str, given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries. Leave those shots out.")
    try:
        return given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be numbers in a regular shape.") from None


def _checked_weights(weights: Any, count: int, rows: Rows) -> np.ndarray:
    array = _as_array("weights", weights)
    if array.shape != (count,):
        raise ShapeError(
            f"weights has shape {array.shape}, but must have one for each of {count} rows."
        )
    array = rows.kept(compact(array[:, None], "weights")[:, 0].astype(np.int64))
    if not array.any():
        raise InputError("weights counts no shot.")
    return array


def _groups(detectors: Any) -> list[list[int]]:
    if not isinstance(detectors, list | tuple | range | np.ndarray | Tensor):
        raise InputError(
            f"detectors must list each one's wires, as [[0, 2], [1]], not {detectors!r:.40}."
        )
    groups = [as_indices("The wires of a detector", wires) for wires in detectors]
    wires = [wire for group in groups for wire in group]
    if not (groups and all(groups)) or len(set(wires)) < len(wires):
        raise InputError("Each detector must count one wire or more, and no two the same.")
    return groups
