"""Any circuit with memory, written as a setup."""

import warnings
from typing import Any

import torch

from qornn_torch.compiled.contract import is_stock
from qornn_torch.errors import InputError, InputWarning
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup
from qornn_torch.optics.parts import Displacement, Loss, Matrix, Part


def has_own_code(layer: Recurrent) -> bool:
    """Whether a user's methods, hooks or parts make it more than a file can say."""
    circuits = [module for module in layer.modules() if isinstance(module, Recurrent)]
    parts = [part for each in circuits if isinstance(each, Circuit) for part in each.setup.parts]
    return not (all(map(is_stock, circuits)) and all(part.is_stock() for part in parts))


def warn_of_own_code(layer: Recurrent) -> None:
    if has_own_code(layer):
        warnings.warn(
            "This circuit has methods, hooks or parts of your own, and is saved without them: a "
            "file holds no code. To get it back whole, load its weights into your own class.",
            InputWarning,
            stacklevel=3,
        )


def refuse_own_code(layer: Recurrent, option: str) -> None:
    if has_own_code(layer):
        raise InputError(
            f"The {option} has methods, hooks or parts of your own, which an option can't keep. "
            "Build the task with a plain one, and then assign yours to its layer or link."
        )


@torch.no_grad()
def as_setup(layer: Recurrent, member: int) -> dict[str, Any]:
    """What ``Circuit.from_dict`` makes one member of ``layer`` from."""
    member = member if (layer.ensemble or 1) > 1 else 0
    if isinstance(layer, Circuit):
        return layer.to_dict(member)
    if isinstance(layer, Cascade):
        whole = Setup(layer.io_modes, [], []).to_dict()
        for stage in (as_setup(each, member) for each in layer):
            for part in stage["parts"]:
                part["wires"] = [
                    w + len(whole["loops"]) * (w >= layer.io_modes) for w in part["wires"]
                ]
            whole["loops"] += stage["loops"]
            whole["parts"] += stage["parts"]
        return whole
    if not isinstance(layer, LoopedCircuit):
        raise InputError(f"A {type(layer).__name__} can't be saved as a setup.")
    chosen, modes = ... if layer.ensemble is None else member, layer.io_modes + layer.memory_modes
    parts: list[Part] = [Matrix(range(modes), matrix=layer.parameterization.in_float64()[chosen])]
    if layer.displacement is not None:
        shifts = layer.displacement[chosen].view(2, modes).T.tolist()
        parts += [Displacement(wire, x=x, p=p) for wire, (x, p) in enumerate(shifts)]
    if layer.loop_efficiency < 1:
        loss = {"efficiency": layer.loop_efficiency, "thermal_photons": layer.loop_thermal_photons}
        parts += [Loss(wire, **loss) for wire in range(layer.io_modes, modes)]
    return Setup(layer.io_modes, list(layer.loop_lengths), parts).to_dict()
