"""From a matrix to what a lab builds: gate lists, Strawberry Fields programs, and Borealis."""

from qornn_torch.hardware.chains import decompose_chain
from qornn_torch.hardware.decomposition import Gate, compose, decompose
from qornn_torch.hardware.strawberry import import_strawberryfields
from qornn_torch.hardware.unrolling import unrolled_blackbird, unrolled_program

__all__ = [
    "Gate",
    "compose",
    "decompose",
    "decompose_chain",
    "import_strawberryfields",
    "unrolled_blackbird",
    "unrolled_program",
]
