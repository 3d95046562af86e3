"""From a table of parts and their values to a ``StateSpace``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qornn_torch.compiled.functions import Call, run
from qornn_torch.dynamics.loops import uniform
from qornn_torch.dynamics.system import StateSpace, from_pass
from qornn_torch.optics.parts import Action, Part


class Slot(NamedTuple):
    """A kind of part, or a user's own part, with only the number of its values."""

    part: type[Part] | Part
    wires: tuple[int, ...]
    values: int


def assembled(
    slots: tuple[Slot, ...],
    values: list[Tensor | None],
    axes: tuple[int, ...],
    like: Tensor,
    sizes: tuple[int, int],
    needs_noise: bool,
) -> StateSpace:
    """One pass over ``sizes`` I/O and other wires. A value of None is 0, which compiles to less."""
    call = Call(_one_pass, (0, *axes), (like.new_zeros(1), *values, slots, sizes, needs_noise))
    # A user's part may depend on anything, so it is not traced.
    return uniform(run(call) if all(isinstance(s.part, type) for s in slots) else call.now())


def _one_pass(origin: Tensor, *arguments: Any) -> StateSpace:
    *values, slots, (io_modes, loops), needs_noise = arguments
    modes, remaining, zero = io_modes + loops, iter(values), origin.new_zeros(origin.shape)
    one = torch.eye(2 * modes, dtype=zero.dtype, device=zero.device)
    matrix, shift, noise = one.expand(*zero.shape, -1, -1), None, None
    for part, wires, count in slots:
        own = [next(remaining) for _ in range(count)]
        action: Action = part.action(*[zero if value is None else value for value in own])
        rows = [*wires, *[wire + modes for wire in wires]]
        if action.matrix is not None:
            matrix = _acted_on(matrix, action.matrix, rows)
            if shift is not None:
                shift = _acted_on(shift, action.matrix, rows)
            if noise is not None:
                noise = _acted_on(_acted_on(noise, action.matrix, rows).mT, action.matrix, rows)
        if action.shift is not None:
            added = one[:, rows] @ action.shift.unsqueeze(-1)
            shift = added if shift is None else shift + added
        if action.noise is not None and needs_noise:
            added = torch.diag_embed((one[:, rows] @ action.noise.unsqueeze(-1)).squeeze(-1))
            noise = added if noise is None else noise + added
    return from_pass(matrix, io_modes, None if shift is None else shift.squeeze(-1), noise)


def _acted_on(matrix: Tensor, gate: Tensor, rows: list[int]) -> Tensor:
    """``matrix`` with ``gate`` applied to these of its rows."""
    changed, size = gate @ matrix[..., rows, :], matrix.shape[-2]
    place = {row: size + index for index, row in enumerate(rows)}
    both = torch.cat([matrix.expand(*changed.shape[:-2], -1, -1), changed], dim=-2)
    return both[..., [place.get(row, row) for row in range(size)], :]
