"""Which circuits can add no photon, whatever their weights are."""

import torch

from qornn_torch.compiled.contract import is_stock
from qornn_torch.gaussian.checks import is_passive
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.filter import Filter
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.parts import BeamSplitter, Delay, Loss, Mesh, Part, PhaseShifter


def is_passive_and_cold(layer: Recurrent) -> bool:
    """Whether it is known to have no squeezing, gain, displacement or heat."""
    if not all(map(is_stock, layer.modules())):
        return False
    if isinstance(layer, LoopedCircuit):
        is_cold = layer.loop_efficiency == 1 or not layer.loop_thermal_photons
        return layer.circuit in ("orthogonal", "chain") and is_cold and layer.displacement is None
    if isinstance(layer, Circuit):
        return all(map(_is_quiet, layer.setup.parts))
    return isinstance(layer, Filter) or (
        isinstance(layer, Cascade) and all(map(is_passive_and_cold, layer))
    )


def _is_quiet(part: Part) -> bool:
    options = part.to_dict()
    return part.is_stock() and (
        isinstance(part, BeamSplitter | PhaseShifter | Delay)
        or (isinstance(part, Loss) and options["thermal_photons"] == 0)
        or (isinstance(part, Mesh) and options["circuit"] == "orthogonal")
        or (
            "matrix" in options and is_passive(torch.tensor(options["matrix"], dtype=torch.float64))
        )
    )
