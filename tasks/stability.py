"""Restarts whose memory does not fade."""

from torch import Tensor

from qornn_torch.gaussian.measures import squeezing_db
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent

AMPLIFIES_ABOVE = 1 + 1e-9


def steered(cost: Tensor, settles: Tensor, layer: Recurrent) -> Tensor:
    """``cost``; but a restart that does not settle follows its spectral radius until it does.

    The others are left out first, because eigenvalues that coincide have no gradient.
    """
    if settles.all():
        return cost
    radius = layer._long_run("steady state").members(~settles).spectral_radius()
    return cost.masked_scatter(~settles, radius.log())


def details(layer: Recurrent) -> dict[str, float | None]:
    """Of one restart: its strongest squeezer, if it is one matrix, and its spectral radius."""
    is_matrix = isinstance(layer, LoopedCircuit)
    return {
        "squeezing_db": float(squeezing_db(layer.matrix).max()) if is_matrix else None,
        "spectral_radius": float(layer.spectral_radius()),
    }
