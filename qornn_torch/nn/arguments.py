"""The checked arguments of a call on a circuit."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, ShapeError
from qornn_torch.gaussian.state import (
    GaussianState,
    StateLike,
    joint_batch,
    step_of,
)
from qornn_torch.nn import inputs
from qornn_torch.tensors import TensorLike, as_tensor

if TYPE_CHECKING:
    from qornn_torch.nn.recurrent import Recurrent


class Arguments(NamedTuple):
    """The checked arguments of a call, and the batch shape of its results."""

    series: GaussianState
    memory: GaussianState
    controls: Tensor | None
    start: int
    rank: int
    batch: tuple[int, ...]


def checked_call(
    circuit: "Recurrent",
    series: StateLike,
    memory: StateLike | None,
    controls: TensorLike | None,
    start: int | None,
) -> Arguments:
    like = circuit.like()
    series = inputs.checked_series(series, circuit.io_modes, like)
    given, steps = tuple(series.batch_shape[:-1]), series.batch_shape[-1]
    controls = checked_controls(circuit, controls, steps)
    if controls is not None:
        given = joint_batch("the series", given, "controls", controls.shape[:-2])
    batch = given if circuit.ensemble is None else (circuit.ensemble, *given)
    held = inputs.checked_memory(memory, circuit.memory_modes, like)
    if circuit.ensemble is not None and len(held.batch_shape) > len(batch):
        raise ShapeError(
            f"memory has batch shape {tuple(held.batch_shape)}, but for this ensemble and "
            f"input it must be {batch}."
        )
    if start is None:
        start = 0 if memory is None or circuit.period == 1 else step_of(memory)
    if start is None:
        raise InputError(
            "This memory does not say where the schedules stand. Pass on the memory that the "
            "circuit gave (or its .detach()), or give start=, the number of the step."
        )
    batch = joint_batch("the output", batch, "memory", held.batch_shape)
    start = limits.require_count("start", start, 0) if circuit.period > 1 else 0
    return Arguments(series, GaussianState(*held), controls, start, len(given), batch)


def checked_controls(
    circuit: "Recurrent", controls: TensorLike | None, steps: int
) -> Tensor | None:
    if controls is None:
        return None
    if not circuit.control_columns:
        raise InputError("controls were given, but no setting of this circuit follows one.")
    controls = as_tensor(controls, circuit.like().dtype, circuit.like().device)
    if controls.ndim < 2 or controls.shape[-2] != steps:
        raise ShapeError(
            f"controls has shape {tuple(controls.shape)}, but for {steps} steps it must be "
            f"(..., {steps}, {circuit.control_columns})."
        )
    return controls
