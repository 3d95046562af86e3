"""The parts of a time-domain setup, and the kinds of setting that they take."""

from qornn_torch.optics.parts import (
    BeamSplitter,
    Delay,
    Displacement,
    Feedforward,
    Loss,
    Matrix,
    Mesh,
    PhaseShifter,
    Shear,
    Squeezer,
    TwoModeSqueezer,
)
from qornn_torch.optics.settings import Control, Fixed, Trained

__all__ = [
    "BeamSplitter",
    "Control",
    "Delay",
    "Displacement",
    "Feedforward",
    "Fixed",
    "Loss",
    "Matrix",
    "Mesh",
    "PhaseShifter",
    "Shear",
    "Squeezer",
    "Trained",
    "TwoModeSqueezer",
]
