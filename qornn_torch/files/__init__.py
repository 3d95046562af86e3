"""Reading and writing files. No reader runs code from one, and every writer is atomic."""

from qornn_torch.files.circuits import SavedCircuit, load_circuit
from qornn_torch.files.responses import load_response
from qornn_torch.files.setups import load_setup, save_setup
from qornn_torch.files.states import load_states, save_states

__all__ = [
    "SavedCircuit",
    "load_circuit",
    "load_response",
    "load_setup",
    "load_states",
    "save_setup",
    "save_states",
]
