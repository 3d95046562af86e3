"""Reading and writing files. No reader runs code from one, and every writer is atomic."""

from qornn_torch.files.circuits import SavedCircuit, load_circuit
from qornn_torch.files.states import load_states

__all__ = ["SavedCircuit", "load_circuit", "load_states"]
