"""Light that is not Gaussian, as plain complex density matrices ``(..., cutoff, cutoff)``."""

from qornn_torch.fock.heralding import density_matrix, herald
from qornn_torch.fock.measures import fidelity, negative_volume, parity, wigner
from qornn_torch.fock.states import cat, gkp, number
from qornn_torch.fock.transmission import transmit

__all__ = [
    "cat",
    "density_matrix",
    "fidelity",
    "gkp",
    "herald",
    "negative_volume",
    "number",
    "parity",
    "transmit",
    "wigner",
]
