"""Any circuit with memory, written as a setup."""

from typing import Any

import torch

from qornn_torch.errors import InputError
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import Setup
from qornn_torch.optics.parts import Displacement, Loss, Matrix, Part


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
    return Setup(layer.io_modes, list(layer.lengths), parts).to_dict()
